# `deepinc fit --cfg job` prints every setting with its default.
defaults:
  - common
  - data: simulated
  - _self_
  - logger: null
  - callbacks: null
  - experiment: null
  - debug: null
  - override hydra/job_logging: none

scheduler: null  # the address of a Dask scheduler, to run the folds on its workers
