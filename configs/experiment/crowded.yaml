# @package _global_
# gfd evaluate: more active devices than pilot symbols, against the number of antennas.
defaults:
  - override /scenario: crowded
name: crowded
detectors: [covariance_ml, joint_map, ep, gibbs, universal]
realizations: 30
precision: single
sweep:
  field: num_antennas
  values: [50, 100, 200]
