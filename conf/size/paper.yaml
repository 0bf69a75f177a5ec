# @package _global_
# The size of the paper's simulation: 192^3 x 10 x 4.
simulation:
  matrix: 192
