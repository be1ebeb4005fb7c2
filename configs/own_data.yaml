# @package _global_
# Your own blocks, in place of a scenario. docs/files.md explains the keys.
data:
  source: null  # or data=…: a labelled file, or a generator such as mine.py:generate
  options: {}  # keywords for that generator
  activity_probability: null
  interference_mean: null
  interference_variance: null
  scored_devices: null
  held_out: 0.25  # the share of a file that training leaves for comparing
  variables: {}  # data.variables.y=Y
  axes: {}  # data.axes.y=LMB
  cooperative: false
  gains_db: false
  noise_db: false
  unknown_gains: false
  noise_power: null
  num_antennas: null
  labels_from: null
  signal:
    max_delay: null  # in symbols
    max_offset: null  # in radians a symbol
    offset_points: null
    choices: null  # pilots for each device
    tap_powers: null  # [0.6, 0.4]
    rician_factor: null
    rician_phase: null  # known or unknown
