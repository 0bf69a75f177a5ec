# Every key and its default is in recon.learning.TrainSettings.
defaults:
  - train_schema
  - _self_
  - solver: vpal
  - regularizer: l1_temporal
  - gating: auto
  - nufft: auto
  - experiment: null
