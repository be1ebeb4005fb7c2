# @package _global_
# gfd evaluate: errors down to 1e-8 against the number of antennas, by importance sampling.
name: rare
detectors: [covariance_ml, joint_map, ep]
rare: true
realizations: 4000
scenario:
  num_devices: 100
  pilot_length: 16
  interferer_density: 0
  snr_db: -7
  activity:
    count: 10
sweep:
  field: num_antennas
  values: [48, 96, 160, 256, 384]
