name: unrolled_cd
layers: 12
correction: 24
readout: 1.0
