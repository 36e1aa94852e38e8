data:
  id: subject
  time: visit
  treatment: treated
  outcome: outcome
  covariates:
  - income
  baseline:
  - schooling
  categorical: []
  ended: null
  censored: null
  observed: null
  cluster: null
  weights: null
  treated: []
  time_order: []
  missing: []
  wide: false
  final_outcome: null
  clock: study
  skips: keep
  gaps: end
  encoding: null
  decimal: null
  date_format: null
  sheet: null
deltas:
- 0.5
- 1.0
- 2.0
horizons: all
window:
- '2'
- '3'
only: null
by: null
against: 1.0
scale: difference
level: 0.95
draws: 500
estimator: efficient
learner: neural
encoder:
  name: lstm
  hidden: 6
  layers: 1
trainer:
  networks: 2
  max_epochs: 6
  patience: 10
  batch_size: null
  learning_rate: 0.01
  weight_decay: 0.01
  sparsity: 0.2
  validation: 0.2
  accelerator: cpu
folds: 2
repeats: 1
resamples: 200
cap: true
floor: 0.01
seed: 0
