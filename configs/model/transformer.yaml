# @package _global_
# Attention over the devices, at one AP and one pilot length.
model:
  name: transformer
  width: 48  # the size of a token
  layers: 3  # encoder layers
  heads: 2  # attention heads in each layer
optimiser:
  learning_rate: 2.0e-3
