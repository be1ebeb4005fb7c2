# gfd evaluate, or python train/evaluate.py. docs/studies.md explains the keys.
defaults:
  - own_data
  - _self_
  - scenario: paper
  - experiment: null
  - commands

name: comparison
output_dir: null  # outputs/<name>-<hash of the config>
measure: errors  # or interference
detectors: [covariance_ml, joint_ml, joint_map, joint_ml_coop, joint_map_coop]
extra_detectors: []  # added to an experiment's own, such as your trained files
realizations: null  # 2,000, or all the blocks of a file
cooperative_realizations: 300  # the most for a _coop detector in a one-AP scenario
target_errors: null  # stop a point once every detector has made this many
tuning_share: 0.25  # further blocks, on which the held-out threshold is chosen
false_alarm_rate: 1.0e-3  # at which miss_at_target is measured
channels: false  # also estimate channels, and report their NMSE
seed: 0
batch_size: 64
device: cpu
precision: double

sweep:
  field: null  # a scenario key, such as pilot_length or activity.p
  values: []
  only: {}  # detector: the values at which a slow one runs
sweeps: []  # several of {field: ..., values: ...}, each a study of its own, drawn side by side
