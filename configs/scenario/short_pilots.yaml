# One cell with no interference, and power control to 45 times the noise.
defaults:
  - paper
  - _self_
cell_radius: 1
interferer_density: 0
num_devices: 100
pilot_length: 8
num_antennas: 64
noise_power: 0.022222222222222223
power_control: 1
activity:
  p: 0.1
