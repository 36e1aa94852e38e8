# `deepinc fit --cfg job` prints every setting with its default.
defaults:
  - common
  - data: simulated
  - override hydra/job_logging: none
  - _self_

scheduler: null  # the address of a Dask scheduler, to run the folds on its workers
