# Liu and Yu's cell: a disc of 50 m to 1 km, 128.1 + 37.6 log10(km) dB, -169 dBm/Hz over 10 MHz.
defaults:
  - paper
  - _self_
interferer_density: 0
num_devices: 2000
pilot_length: 100
num_antennas: 32
activity:
  count: 100
layout:
  kind: disc
  radius: 1000
  inner_radius: 50
link_budget:
  transmit_dbm: 13
