# @package _global_
# gfd evaluate: the interference power against the Gaussians of Lemmas 1 and 2.
name: interference_histograms
measure: interference
realizations: 5000
scenario:
  interferer_density: 5.0e-4
  path_loss_exponent: 4
  pilot_length: 8  # a diagonal entry's distribution does not depend on it
sweep:
  field: cooperative
  values: [false, true]
