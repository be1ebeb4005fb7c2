# @package _global_
# The commands keep their own folders and records, so Hydra writes none.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  run:
    dir: .
  output_subdir: null
  job:
    chdir: false
  sweep:
    dir: outputs/multirun/${now:%Y-%m-%d_%H-%M-%S}
