# After Fengler et al.: three times as many active devices as pilot symbols, at 0 dB.
defaults:
  - paper
  - _self_
interferer_density: 0
num_devices: 2000
pilot_length: 100
num_antennas: 100
noise_power: 1
snr_db: 0
pilots: random_phase
activity:
  count: 300
