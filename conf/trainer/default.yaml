# Lightning's callbacks and loggers are listed by class, as in
#   callbacks: [{_target_: pytorch_lightning.callbacks.EarlyStopping, monitor: loss/validation}]
#   loggers: [{_target_: pytorch_lightning.loggers.CSVLogger, save_dir: logs}]
defaults: [_training, _self_]
