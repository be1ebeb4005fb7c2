# @package _global_
# A perceptron on the covariance, for one fixed deployment.
model:
  name: covariance_mlp
  width: 256  # the hidden size
  layers: 2
scenario:
  deployment_seed: 0  # it serves one deployment
optimiser:
  learning_rate: 2.0e-3
