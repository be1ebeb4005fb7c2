# @package _global_
# gfd evaluate: error against the correlation within pairs.
name: correlation
detectors: [joint_ml, joint_map, ep, joint_ml_coop, joint_map_coop, ep_coop]
precision: single
sweep:
  field: activity.correlation
  values: [0, 0.4, 0.8, 1]
