# @package _global_
# gfd fit: the shipped "short_pilots" detector.
defaults:
  - override /scenario: short_pilots
  - override /model: corrected_cd
name: short_pilots
data:
  batch_size: 32
  steps_per_epoch: 400
  validation_blocks: 2048
optimiser:
  learning_rate: 5.0e-3
trainer:
  max_epochs: 8
test_blocks: 4000
