defaults:
  - _experiment
  - common
  - _self_
  - logger: null
  - callbacks: null
  - experiment: null
  - debug: null
  - override hydra/job_logging: none
