defaults: [_training, _self_]
