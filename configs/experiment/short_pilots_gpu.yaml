# @package _global_
# gfd fit: another name for corrected_cd_gpu.
defaults:
  - corrected_cd_gpu
  - _self_
name: short_pilots_gpu
