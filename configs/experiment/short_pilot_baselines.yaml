# @package _global_
# gfd evaluate: every one-AP detector on short pilots, with ROC and time plots.
defaults:
  - override /scenario: short_pilots
name: short_pilot_baselines
realizations: 4000
detectors:
  - covariance_ml
  - joint_ml
  - joint_map
  - {name: group_lasso, regularisation: 0.4}
  - nnls
  - {name: amp, damping: 0.3}
  - ep
  - gibbs
  - universal
  - corrected_cd
  - transformer
