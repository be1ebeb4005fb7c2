# @package _global_
# Your own blocks, in place of a scenario. docs/files.md explains the keys.
data:  # the blocks; set data.source to use your own instead of a scenario
  source: null  # a labelled file, or a generator such as mine.py:generate; data=... is short for it
  options: {}  # keywords for that generator, as in data.options.snr_db=10
  # the chance that a device is active, for the detectors that take a prior; null means the file's
  activity_probability: null
  # the mean power from other cells, in the same unit as the noise power; null means the file's
  interference_mean: null
  interference_variance: null  # the variance of that power; set both or neither
  scored_devices: null  # count errors only among the first this many devices
  held_out: 0.25  # the share of a file, from its start, that training leaves for comparing
  variables: {}  # what the file calls a variable, as in data.variables.y=Y
  # the order of a variable's axes, as in data.axes.y=LMB: B blocks, J APs, L pilot symbols, M
  # antennas, N devices
  axes: {}
  cooperative: false  # true if y and gains have an axis of APs
  gains: null  # one gain for every device, such as 1, instead of the file's
  gains_db: false  # true if the gains are in dB
  noise_db: false  # true if the noise power is in dB
  unknown_gains: false  # true gives detectors no gains, so that they estimate received powers
  noise_power: null  # the noise power of one entry of y, instead of the file's
  num_antennas: null  # the number of antennas, for a file with `covariance` instead of `y`
  # the first device's number, if `activity` lists the active devices; null means 1 in MATLAB's
  # files, and otherwise 0
  labels_from: null
  check: true  # false skips the fit that compares the first blocks with their description
  signal:  # the signal model of your blocks; a file from `gfd simulate` brings its own
    max_delay: null  # devices arrive up to this many symbols late
    max_offset: null  # the largest frequency offset, in radians per symbol
    offset_points: null  # how many offsets a detector tries; null means four in every 2 pi / L
    choices: null  # how many pilots each device chooses from
    tap_powers: null  # the power of each tap of a multipath channel, such as [0.6,0.4]
    rician_factor: null  # line-of-sight power over scattered power, not in dB
    # whether detectors know the line of sight's phase: known (as null) or unknown
    rician_phase: null
    beam_width: null  # tells detectors each device's power in each group of this many beams
    beam_basis: null  # a planar array's [rows,columns], or a unitary matrix's file; null is linear
    impulsive_noise: null  # true makes detectors find and remove spikes in the noise
    impulse_share: null  # the share of noise samples that are spikes; detectors do not need it
    impulse_power: null  # a spike's power over the usual noise power; detectors do not need it
    model: null  # your own mine.py:Class; any further key here is an argument of it
