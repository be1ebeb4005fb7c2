# One SLURM job for each run of a sweep: --multirun hydra/launcher=slurm. Needs gfd-torch[slurm].
defaults:
  - submitit_slurm

partition: null
timeout_min: 240
cpus_per_task: 8
gpus_per_node: null
mem_gb: 16
array_parallelism: 32
