name: unrolled_cd
layers: 2
correction: 0
readout: 1.0
