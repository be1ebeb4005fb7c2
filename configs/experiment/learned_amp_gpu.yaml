# @package _global_
# gfd fit: a deeper unrolled AMP, for a GPU. It has not been run to its end.
defaults:
  - override /scenario: paper
  - override /model: learned_amp
  - override /trainer: gpu
name: learned_amp_gpu
patience: 20
data:
  batch_size: 128
  steps_per_epoch: 1000
  validation_blocks: 8192
  workers: 8
optimiser:
  learning_rate: 1.0e-2
trainer:
  max_epochs: 20
model:
  layers: 20
