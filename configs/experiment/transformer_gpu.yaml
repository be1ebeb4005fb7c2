# @package _global_
# gfd fit: a larger transformer, for 500,000 steps on a GPU. It has not been run to its end.
defaults:
  - override /scenario: short_pilots
  - override /model: transformer
  - override /trainer: gpu
name: transformer_gpu
patience: 20
data:
  batch_size: 256
  steps_per_epoch: 1000
  validation_blocks: 8192
  workers: 8
optimiser:
  learning_rate: 3.0e-4
trainer:
  max_epochs: 500
model:
  width: 128
  layers: 5
  heads: 8
