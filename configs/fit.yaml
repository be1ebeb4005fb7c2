# gfd fit, or python train/fit.py. docs/training.md explains the keys.
defaults:
  - own_data
  - _self_
  - scenario: paper
  - model: unrolled_cd
  - trainer: cpu
  - experiment: null
  - commands

name: ${model.name}
output_dir: null  # outputs/<name>-<hash of the config>
ckpt_path: null  # the folder's last checkpoint, if it has one
seed: 0
precision: single
patience: 5  # epochs without a better validation loss; null never stops early
test_blocks: 1000  # for the closing table

data:
  batch_size: 16
  steps_per_epoch: 80
  validation_blocks: 512
  workers: 0

optimiser:
  learning_rate: 0.02
  miss_weight: 2.0
