# `deepinc fit --cfg job` prints every setting with its default.
defaults:
  - common
  - data: simulated
  - override hydra/job_logging: none
  - _self_
