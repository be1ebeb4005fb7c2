# @package _global_
model:
  name: transformer
  width: 48
  layers: 3
  heads: 2
optimiser:
  learning_rate: 2.0e-3
