# For a first look at a table.
defaults: [_training, _self_]

max_epochs: 5
