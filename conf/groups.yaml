# The choices that every command which reconstructs has.
defaults:
  - solver: vpal
  - regularizer: l1_temporal
  - gating: auto
  - nufft: auto
  - experiment: null
