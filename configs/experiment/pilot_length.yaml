# @package _global_
# gfd evaluate: error against pilot length.
name: pilot_length
detectors: [covariance_ml, joint_ml, joint_map, group_lasso, amp, ep, joint_ml_coop, joint_map_coop, amp_coop, ep_coop]
precision: single
sweep:
  field: pilot_length
  values: [20, 30, 40, 50]
