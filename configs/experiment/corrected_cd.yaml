# @package _global_
# gfd fit: the shipped "corrected_cd" detector, on short pilots.
defaults:
  - override /scenario: short_pilots
  - override /model: corrected_cd
name: corrected_cd
data:
  batch_size: 32
  steps_per_epoch: 400
  validation_blocks: 2048
optimiser:
  learning_rate: 5.0e-3
trainer:
  max_epochs: 8
test_blocks: 4000
