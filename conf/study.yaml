# The paper's weights and first image, at a size that two cores finish in minutes.
defaults:
  - study_schema
  - solver: vpal
  - regularizer: l2_temporal
  - gating: auto
  - nufft: auto
  - _self_
  - experiment: null
  - size: null

regularizer:
  spatial: 1.0e-4
  cardiac: 0.5
  respiratory: 0.5
solver:
  rho: 0.06
start:
  image: adjoint
simulation:
  matrix: 48
  readout_oversampling: 1
