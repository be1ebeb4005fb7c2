# @package _global_
# gfd fit: the transformer on short pilots.
defaults:
  - override /scenario: short_pilots
  - override /model: activity_transformer
name: transformer
data:
  batch_size: 32
  steps_per_epoch: 500
  validation_blocks: 2048
optimiser:
  learning_rate: 2.0e-3
trainer:
  max_epochs: 15
test_blocks: 4000
