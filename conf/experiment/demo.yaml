# @package _global_
# Few enough iterations for about a minute on two cores.
solver:
  max_iterations: 8
