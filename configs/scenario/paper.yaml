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
pilots: null  # a file that holds them, [L, N]; FILE:NAME picks a variable
normalise_pilots: null  # true scales them to a mean power of 1 an entry
power_control: 0
shadowing_db: 0
activity:  # independent, unless one of the keys after p is set
  p: 0.05
  correlation: null  # pairs
  group_size: null  # consecutive groups
  groups: null  # [[0, 1, 2], [3, 4]]
  coefficients: null  # a general MVB prior: [[[0], -3], [[1], -3], [[0, 1], 2.5]]
  epsilon: null
