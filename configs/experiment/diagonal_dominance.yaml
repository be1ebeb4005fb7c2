# @package _global_
# gfd evaluate: how nearly diagonal the interference covariance is.
name: diagonal_dominance
measure: interference
sweep:
  field: interferer_density
  values: [2.5e-5, 5.0e-5, 1.0e-4, 2.5e-4, 5.0e-4, 1.0e-3]
