# @package _global_
model:
  name: covariance_mlp
  width: 256
  layers: 2
scenario:
  deployment_seed: 0  # it serves one deployment
optimiser:
  learning_rate: 2.0e-3
