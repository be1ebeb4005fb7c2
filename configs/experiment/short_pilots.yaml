# @package _global_
# gfd fit: another name for corrected_cd.
defaults:
  - corrected_cd
  - _self_
name: short_pilots
