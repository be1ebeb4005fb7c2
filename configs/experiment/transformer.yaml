# @package _global_
# gfd fit: the shipped "transformer" detector, on short pilots.
defaults:
  - override /scenario: short_pilots
  - override /model: transformer
name: transformer
model:
  width: 32
  layers: 8
data:
  batch_size: 16
  steps_per_epoch: 600
  validation_blocks: 1024
optimiser:
  learning_rate: 4.0e-3
  miss_weight: 1.0
trainer:
  max_epochs: 10
test_blocks: 4000
