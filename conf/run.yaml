# Every key and its default is in recon.settings.RunSettings; the groups choose among them.
defaults:
  - run_schema
  - _self_
  - solver: vpal
  - regularizer: l1_temporal
  - gating: auto
  - nufft: auto
  - experiment: null
