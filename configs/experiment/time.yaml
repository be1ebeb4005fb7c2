# @package _global_
# gfd evaluate: error against time. One run of `baselines` draws this too.
defaults:
  - baselines
