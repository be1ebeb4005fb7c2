# @package _global_
# gfd evaluate: error against the number of antennas.
name: antennas
detectors: [covariance_ml, joint_ml, joint_map, group_lasso, amp, ep, joint_ml_coop, joint_map_coop, amp_coop, ep_coop]
precision: single
sweep:
  field: num_antennas
  values: [20, 40, 60, 100]
