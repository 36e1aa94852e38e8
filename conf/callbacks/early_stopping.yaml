# @package trainer
# Stops when the sum of the heads' losses has not fallen for five epochs.
callbacks:
  - _target_: pytorch_lightning.callbacks.EarlyStopping
    monitor: loss/validation
    patience: 5
