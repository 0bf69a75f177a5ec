# Every key and its default is in recon.learning.TrainSettings.
defaults:
  - train_schema
  - _self_
  - groups
