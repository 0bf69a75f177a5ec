# @package _global_
# The published weights, and Algorithm 1 as printed.
defaults:
  - override /solver: vpal_paper
  - override /regularizer: paper

solver:
  rho: 0.06
start:
  image: adjoint
