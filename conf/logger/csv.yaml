# @package trainer
# A table of each network's losses, under logs/ in the run's folder.
loggers:
  - _target_: pytorch_lightning.loggers.CSVLogger
    save_dir: ${hydra:runtime.output_dir}
    name: logs
