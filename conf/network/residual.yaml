# The sparse regressions, and a network that learns what they miss.
defaults: [_design, _self_]

base: sparse
