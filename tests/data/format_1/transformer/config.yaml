data:
  id: subject
  time: visit
  treatment: treated
  outcome: outcome
  covariates:
  - marker
  baseline:
  - frailty
  categorical: []
  ended: ended
  censored: null
  observed: null
  cluster: site
  weights: w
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
window: null
only: null
by: sex
against: 1.0
scale: difference
level: 0.95
draws: 500
estimator: efficient
learner: neural
encoder:
  name: transformer
  hidden: 4
  layers: 1
  heads: 2
trainer:
  networks: 1
  max_epochs: 6
  patience: 10
  batch_size: null
  learning_rate: 0.01
  weight_decay: 0.01
  sparsity: 0.2
  validation: 0.2
  accelerator: cpu
folds: 2
repeats: 2
resamples: 200
cap: true
floor: 0.01
seed: 0
