# Two sweeps of joint MAP, with their constants learned.
name: unrolled_cd  # which model it is
layers: 2  # the depth
correction: 0  # the width of a network that adjusts each device's step, or 0 for none
readout: 1.0  # the share of the output that starts out coming from the read-out network
