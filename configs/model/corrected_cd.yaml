# Twelve sweeps of joint MAP, each adjusted by a small network.
name: corrected_cd
layers: 12
correction: 24
readout: 1.0
