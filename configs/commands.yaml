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
  help:
    app_name: gfd
    template: |-
      Usage: gfd fit|evaluate [KEY=VALUE ...] [--config FILE.yaml] [--multirun]

      Groups, chosen as in experiment=antennas:

      $APP_CONFIG_GROUPS
      Keys, set as in scenario.pilot_length=30:

      $CONFIG
