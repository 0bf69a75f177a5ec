# A run, and where Hydra puts its jobs. `scan` counts the inputs.
defaults:
  - sweep_schema
  - _self_
  - groups
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  sweep:
    subdir: ${hydra.job.num}
  job:
    chdir: false
    config:
      override_dirname:
        item_sep: " "
        exclude_keys: [scan, stored]
