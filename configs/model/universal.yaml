# @package _global_
# Unrolled EP with learned corrections, for any size and number of APs.
model:
  name: universal
  layers: 10  # iterations of EP
  width: 32  # the hidden size of the correcting network
  max_loop_gain: null  # shortens any step that would overshoot by more; 1.6 steadies overloaded cells
optimiser:
  learning_rate: 5.0e-3
  miss_weight: 1.0
