# @package _global_
# gfd fit: a deeper, corrected network on the default scenario, for a GPU. It has not been run to its end.
defaults:
  - override /scenario: paper
  - override /model: corrected_cd
  - override /trainer: gpu
name: unrolled_cd_gpu
patience: 20
data:
  batch_size: 128
  steps_per_epoch: 1000
  validation_blocks: 8192
  workers: 8
optimiser:
  learning_rate: 3.0e-3
trainer:
  max_epochs: 50
model:
  layers: 6
