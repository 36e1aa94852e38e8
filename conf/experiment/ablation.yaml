# @package _global_
# For `deepinc study -m`: each member of the ensemble alone, and then all three.
studies: 5
population: 100_000
folds: 2
horizons: last
deltas: [0.5, 1, 2]

hydra:
  sweeper:
    params:
      scenario: clinic, checklist, monitoring, relapse
      members: "[sparse], [trees], [network], [sparse,trees,network]"
