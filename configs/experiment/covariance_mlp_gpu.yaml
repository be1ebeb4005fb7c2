# @package _global_
# gfd fit: a larger perceptron, for a GPU. It has not been run to its end.
defaults:
  - override /scenario: fixed_cell
  - override /model: covariance_mlp
  - override /trainer: gpu
name: covariance_mlp_gpu
patience: 20
data:
  batch_size: 512
  steps_per_epoch: 1000
  validation_blocks: 8192
  workers: 8
optimiser:
  learning_rate: 1.0e-3
trainer:
  max_epochs: 200
model:
  width: 1024
  layers: 3
