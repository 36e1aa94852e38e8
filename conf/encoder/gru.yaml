# Settings: hidden, layers.
defaults: [_gru, _self_]
