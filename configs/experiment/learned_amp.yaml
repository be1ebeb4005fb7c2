# @package _global_
# gfd fit: the shipped "learned_amp" detector, on the paper's setting.
defaults:
  - override /scenario: paper
  - override /model: learned_amp
name: learned_amp
data:
  batch_size: 8
  steps_per_epoch: 80
  validation_blocks: 256
optimiser:
  learning_rate: 0.03
trainer:
  max_epochs: 8
test_blocks: 1000
