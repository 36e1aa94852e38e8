# Settings: hidden, layers.
defaults: [_lstm, _self_]
