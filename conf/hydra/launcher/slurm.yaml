# One Slurm job for each run, sized for the paper's patient. It needs the extra `cluster`.
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: 8
mem_gb: 40
array_parallelism: 32
