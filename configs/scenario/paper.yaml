# The fields of gfd_torch.Scenario, at the paper's defaults.
cell_radius: 200
interferer_density: 2.5e-4
num_devices: 500
path_loss_exponent: 3
pilot_length: 40
num_antennas: 60
noise_power: null
cooperative: false
neighbour_devices: null
deployment_seed: null
pilots: null  # gaussian, qpsk, random_phase, zadoff_chu, or a file of them: FILE or FILE:NAME
normalise_pilots: null  # true scales them to a mean power of 1 an entry
power_control: 0
shadowing_db: 0
activity:  # independent, unless one of the keys after p is set
  p: 0.05
  correlation: null  # pairs
  group_size: null  # consecutive groups
  groups: null  # [[0, 1, 2], [3, 4]]
  coefficients: null  # a general MVB prior: [[[0], -3], [[1], -3], [[0, 1], 2.5]]
  count: null  # exactly this many
  epsilon: null
snr_db: null  # power control to one SNR
adc_bits: null
gain_error_db: 0
layout:  # hexagons, unless kind is set
  kind: null  # disc, cell_free or positions
  radius: null
  inner_radius: null
  num_aps: null
  side: null
  wrap_around: null
  min_distance: null
  devices: null  # rows of [x, y], or a file of them
  aps: null
link_budget:  # none, unless a key is set; the others are then those of gfd_torch.LinkBudget
  transmit_dbm: null
  path_loss_db: null
  slope_db: null
  reference_distance: null
  noise_dbm_per_hz: null
  bandwidth_hz: null
  noise_dbm: null
  target_snr_db: null
fading:  # independent Rayleigh, unless a key is set
  correlation: null
  same_direction: null
  function: null  # mine.py:fading
signal:
  max_delay: null  # in symbols
  max_offset: null  # in radians a symbol
  offset_points: null
  choices: null  # pilots for each device
  tap_powers: null  # [0.6, 0.4]
  rician_factor: null
  rician_phase: null  # known or unknown
