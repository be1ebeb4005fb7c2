# @package _global_
# gfd evaluate: a cell-free network, with ROC and time plots.
defaults:
  - override /scenario: cell_free
name: cell_free
detectors: [covariance_ml, joint_map, ep, gibbs, universal]
realizations: 200
precision: single
