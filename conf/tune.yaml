# A run, and the search for its weights: recon.learning.TuneSettings.
defaults:
  - tune_schema
  - _self_
  - groups
