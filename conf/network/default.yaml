# The network as a member of the ensemble.
defaults: [_design, _self_]

base: auto
shared: true
init: null
freeze: true
embedding: 16
head_width: 32
rank: 6
