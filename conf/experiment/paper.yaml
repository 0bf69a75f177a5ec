# @package _global_
# The published weights, and Algorithm 1 as printed.
defaults:
  - override /solver: vpal_paper
  - override /regularizer: l2_temporal

regularizer:
  spatial: 1.0e-4
  cardiac: 0.5
  respiratory: 0.5
solver:
  rho: 0.06
start:
  image: adjoint
