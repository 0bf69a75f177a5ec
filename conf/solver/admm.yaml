# The baseline: cg_steps forward-adjoint pairs per iteration.
defaults:
  - admm_schema
