# @package _global_
# gfd evaluate: how each detector stands up to four things that it is not told.
name: wrong_model
realizations: 300
precision: single
detectors:
  - {name: covariance_ml, signal: null}
  - {name: joint_map, signal: null}
  - {name: group_lasso, signal: null}
  - {name: nnls, signal: null}
  - {name: amp, signal: null}
  - {name: ep, signal: null}
scenario:
  interferer_density: 0
  snr_db: -10
  num_devices: 200
  pilot_length: 30
  num_antennas: 32
  activity:
    p: 0.1
sweeps:
  - {field: fading.correlation, values: [0, 0.5, 0.9]}
  - {field: signal.rician_factor, values: [0, 1, 10]}
  - {field: adc_bits, values: [1, 2, 3, 6]}
  - {field: gain_error_db, values: [0, 2, 4]}
