# @package _global_
# The network alone learns one batch by heart. If its training losses do not fall towards 0 in
# TensorBoard, it cannot learn. Not for numbers to quote.
folds: 2
jobs: 1
horizons: last
draws: 1000
members: [network]
trainer:
  overfit: true
  steps: 600
  batch_size: 16
  weight_decay: 0
  sparsity: 0
