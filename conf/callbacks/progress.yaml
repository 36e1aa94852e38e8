# @package trainer
# A progress bar for each network. Give jobs=1 too, or the folds' bars will mix.
callbacks:
  - _target_: pytorch_lightning.callbacks.RichProgressBar
