# @package _global_
# gfd evaluate: activity error, channel NMSE and bit error rate against pilot length.
name: receiver
realizations: 200
channels: true
detectors:
  - somp
  - covariance_ml
  - gibbs
  - {name: covariance_ml, receiver: {rounds: 12}}
  - {name: gibbs, receiver: {rounds: 12}}
scenario:
  interferer_density: 0
  snr_db: 0
  num_devices: 200
  num_antennas: 32
  activity:
    p: 0.1
  payload:
    symbols: 50
    modulation: qpsk
sweep:
  field: pilot_length
  values: [14, 18, 22, 26, 30]
