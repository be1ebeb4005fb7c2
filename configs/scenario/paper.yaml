# Jiang and Cui's network: a hexagonal cell of 500 devices, with interference from all the others.
cell_radius: 200  # R, the side of a hexagonal cell
# active devices per unit area in the other cells; 0 means no interference
interferer_density: 2.5e-4
num_devices: 500  # N, the devices in the cell whose errors are counted
path_loss_exponent: 3  # the gain at distance d is d to the minus this; it must be above 2
pilot_length: 40  # L, the symbols in a pilot
num_antennas: 60  # M, the antennas at each access point (AP)
noise_power: null  # of one received sample; null means a tenth of the gain at distance R
cooperative: false  # true also models the six neighbouring cells, and detects from all seven APs
# the devices in each of those six cells; null matches interferer_density if devices are
# independent, and otherwise num_devices
neighbour_devices: null
deployment_seed: null  # fixes places, shadowing and pilots for all blocks; null redraws them
pilots: null  # gaussian (as null), qpsk, random_phase, zadoff_chu, or your own as FILE or FILE:NAME
# true scales each pilot to a mean power of 1 per symbol; null leaves them, but warns if yours are
# far from that
normalise_pilots: null
power_control: 0  # from 0 to 1: a device raises its power by this times its path loss in dB
shadowing_db: 0  # the standard deviation of log-normal shadowing on each link
activity:  # which devices transmit: independently, unless a key after p is set
  p: 0.05  # the chance that a device is active in a block
  correlation: null  # devices form pairs, whose activities have this correlation
  group_size: null  # each run of this many devices is active together
  groups: null  # the devices that are active together, listed as in [[0,1,2],[3,4]]
  # a general multivariate Bernoulli prior, as sets of devices with their coefficients:
  # [[[0],-3],[[1],-3],[[0,1],2.5]]
  coefficients: null
  count: null  # exactly this many devices are active in every block
  epsilon: null  # the probability that MAP gives a partly active group; null suits the group size
snr_db: null  # full power control: every device reaches its AP at this SNR per symbol
adc_bits: null  # the resolution of the receiver's converters; null means no quantisation
gain_error_db: 0  # the standard deviation of the error in the gains that detectors are given
layout:  # where devices and APs stand; distances are in metres if there is a link budget
  kind: null  # disc, cell_free or positions; null means hexagons
  radius: null  # for disc: the greatest distance from the AP
  inner_radius: null  # for disc: the least distance from the AP; null means 0
  num_aps: null  # for cell_free: how many APs; null means 20
  side: null  # for cell_free: the side of the square; null means 2000
  wrap_around: null  # for cell_free: whether opposite edges are joined; null means true
  min_distance: null  # for cell_free: a shorter link counts as this long; null means 1
  devices: null  # for positions: a row of [x,y] for each device, or a file of them
  aps: null  # for positions: the same for each AP
# powers in physical units, instead of path_loss_exponent and noise_power. Setting any of its keys
# turns it on
link_budget:
  transmit_dbm: null  # each device's power, or its limit under power control; null means 23
  path_loss_db: null  # the loss at reference_distance; null means 128.1
  slope_db: null  # the further loss for each tenfold distance; null means 37.6
  reference_distance: null  # in metres; null means 1000
  noise_dbm_per_hz: null  # the noise density, with the noise figure; null means -169
  bandwidth_hz: null  # the noise's bandwidth; null means 1e7
  noise_dbm: null  # the noise power itself, instead of its density and bandwidth
  # each device lowers its power to reach its best AP at this SNR; one that cannot reach it stays
  # silent
  target_snr_db: null
fading:  # independent Rayleigh fading, unless a key is set
  correlation: null  # the correlation between neighbouring antennas, from 0 to 1
  same_direction: null  # true gives every link the same correlation matrix, which is far harder
  spread_deg: null  # local scattering instead: the paths' angular spread around a device's direction
  rows: null  # the rows of a planar array, under local scattering; null means a linear array
  function: null  # your own mine.py:fading(rng, count, antennas), which returns channel rows
payload:  # data after the pilots, over the same channels. Setting either key turns it on
  symbols: null  # T, the data symbols in a block; null means 50
  modulation: null  # bpsk, qpsk (as null) or 16qam
signal:  # devices are synchronous, with one pilot each and flat fading, unless a key is set
  max_delay: null  # devices arrive up to this many symbols late
  max_offset: null  # the largest frequency offset, in radians per symbol
  offset_points: null  # how many offsets a detector tries; null means four in every 2 pi / L
  choices: null  # how many pilots each device chooses from
  tap_powers: null  # the power of each tap of a multipath channel, such as [0.6,0.4]
  rician_factor: null  # line-of-sight power over scattered power, not in dB
  rician_phase: null  # whether detectors know the line of sight's phase: known (as null) or unknown
  beam_width: null  # tells detectors each device's power in each group of this many beams
  beam_basis: null  # a planar array's [rows,columns], or a unitary matrix's file; null is linear
  impulse_share: null  # the share of noise samples that are spikes, such as 0.02
  impulse_power: null  # a spike's power over the usual noise power, not in dB
  impulsive_noise: null  # false leaves the spikes out, whatever those two say
  model: null  # your own mine.py:Class; any further key here is an argument of it
