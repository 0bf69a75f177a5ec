# A run, and the search for its weights: recon.learning.TuneSettings.
defaults:
  - tune_schema
  - _self_
  - solver: vpal
  - regularizer: l1_temporal
  - gating: auto
  - nufft: auto
  - experiment: null
