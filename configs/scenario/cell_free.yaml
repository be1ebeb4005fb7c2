# After Ganesan et al.: 20 APs on a 2 km torus, 200 mW at most, and power control to 6 dB.
defaults:
  - paper
  - _self_
interferer_density: 0
num_devices: 400
pilot_length: 40
num_antennas: 2
shadowing_db: 4
activity:
  p: 0.1
layout:
  kind: cell_free
  num_aps: 20
  side: 2000
link_budget:
  path_loss_db: 30.5
  slope_db: 36.7
  reference_distance: 1
  noise_dbm: -109
  target_snr_db: 6
