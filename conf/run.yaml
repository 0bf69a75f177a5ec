# Every key and its default is in recon.settings.RunSettings; the groups choose among them.
defaults:
  - run_schema
  - _self_
  - groups
