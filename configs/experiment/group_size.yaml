# @package _global_
# gfd evaluate: error against group size.
name: group_size
detectors: [joint_ml, joint_map, ep, joint_ml_coop, joint_map_coop, ep_coop]
precision: single
sweep:
  field: activity.group_size
  values: [1, 2, 4, 5, 10]
scenario:
  pilot_length: 30
