# @package _global_
# gfd evaluate: every one-AP detector on short pilots, with ROC and time plots.
defaults:
  - override /scenario: short_pilots
name: short_pilot_baselines
realizations: 4000
detectors: [covariance_ml, joint_ml, joint_map, group_lasso, nnls, amp, ep, short_pilots]
