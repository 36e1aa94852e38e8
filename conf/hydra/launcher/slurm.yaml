# One Slurm job for each run. Add hydra.launcher.partition=... if the cluster needs it.
defaults: [submitit_slurm, _self_]

name: deepinc
cpus_per_task: 2
mem_gb: 4
timeout_min: 240
