# @package _global_
# gfd fit: a larger corrected_cd, for a GPU. It has not been run to its end.
defaults:
  - override /scenario: short_pilots
  - override /model: corrected_cd
  - override /trainer: gpu
name: corrected_cd_gpu
patience: 20
data:
  batch_size: 256
  steps_per_epoch: 1000
  validation_blocks: 8192
  workers: 8
optimiser:
  learning_rate: 2.0e-3
trainer:
  max_epochs: 100
model:
  layers: 20
  correction: 64
