# @package _global_
# For `deepinc study -m`: the regressions alone, the network alone and the ensemble, for each encoder.
studies: 5
population: 100_000
folds: 2
horizons: last
deltas: [0.5, 1, 2]

hydra:
  sweeper:
    params:
      scenario: clinic, checklist, monitoring, relapse
      encoder: gru, lstm, transformer
      network: none, alone, default
