# @package _global_
# gfd fit: the shipped "covariance_mlp" detector, on a small fixed deployment.
defaults:
  - override /scenario: fixed_cell
  - override /model: covariance_mlp
name: covariance_mlp
data:
  batch_size: 64
  steps_per_epoch: 400
  validation_blocks: 2048
optimiser:
  learning_rate: 2.0e-3
trainer:
  max_epochs: 10
test_blocks: 4000
