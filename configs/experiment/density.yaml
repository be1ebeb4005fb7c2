# @package _global_
# gfd evaluate: error against the density of interferers.
name: density
detectors: [covariance_ml, joint_ml, joint_map, group_lasso, amp, ep, joint_ml_coop, joint_map_coop, amp_coop, ep_coop]
precision: single
sweep:
  field: interferer_density
  values: [1.0e-4, 2.5e-4, 4.0e-4, 5.5e-4]
