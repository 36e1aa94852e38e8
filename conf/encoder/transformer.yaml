# Settings: hidden, layers, heads.
defaults: [_transformer, _self_]
