# For final numbers, at several times the cost.
defaults: [_training, _self_]

networks: 3
steps: 2000
