defaults: [_transformer, _self_]

hidden: 32
layers: 1
heads: 2
norm: none  # or layer
dropout: 0.0
