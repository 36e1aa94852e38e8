# @package trainer
# Lightning's own checkpoints, under checkpoints/ in the run's folder. They are pickles, which
# deepinc never reads.
callbacks:
  - _target_: pytorch_lightning.callbacks.ModelCheckpoint
    dirpath: ${hydra:runtime.output_dir}/checkpoints
    monitor: loss/validation
    save_last: true
