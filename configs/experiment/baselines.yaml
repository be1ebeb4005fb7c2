# @package _global_
# gfd evaluate: every detector at the default setting, with ROC, time and reliability plots.
name: baselines
precision: single
channels: true
detectors:
  - covariance_ml
  - joint_ml
  - joint_map
  - {name: joint_map, label: "Joint MAP, torch", backend: torch}
  - group_lasso
  - nnls
  - amp
  - ep
  - gibbs
  - universal
  - unrolled_cd
  - joint_ml_coop
  - joint_map_coop
  - amp_coop
  - ep_coop
  - gibbs_coop
  - universal_coop
