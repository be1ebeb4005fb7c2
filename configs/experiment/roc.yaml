# @package _global_
# gfd evaluate: ROC curves. One run of `baselines` draws this too.
defaults:
  - baselines
