# @package _global_
# gfd evaluate: a disc cell with a 3GPP link budget, with ROC and time plots.
defaults:
  - override /scenario: disc
name: disc
detectors: [covariance_ml, joint_map, amp, ep, gibbs, universal]
realizations: 100
precision: single
