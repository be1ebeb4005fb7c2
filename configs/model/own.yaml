# @package _global_
# Your own nn.Module: model=mine.py:Net, or model._target_=package.Net. Other keys are its arguments.
name: network
model:
  name: own
optimiser:
  learning_rate: 2.0e-3
