# A small cell whose devices keep their places and pilots, with a tenth of the paper's interference.
defaults:
  - paper
  - _self_
interferer_density: 2.5e-5
num_devices: 60
pilot_length: 12
deployment_seed: 0
activity:
  p: 0.1
