data:
  id: id
  time: null
  treatment: drug
  outcome: mi
  covariates:
  - ldl
  - kidney
  baseline:
  - age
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
  start: joined
  stop: left
  every: 20
  until: 60
  event: []
  competing:
  - deaths
  count_events: false
  strata: null
  doses: []
  dose_unit: null
  refine: true
  calendar: true
  records:
    fills:
      table: YOUR_TABLE
      time: day
      code: code
      supply: days
    labs:
      table: YOUR_TABLE
      time: day
      code: code
      value: result
    diagnoses:
      table: YOUR_TABLE
      time: day
      code: code
    deaths:
      time: died
  define:
    drug:
      records: fills
      codes:
      - c10*
      grace: 3
    ldl:
      records: labs
      codes:
      - LDL
    index:
      records: diagnoses
      codes:
      - E11*
    kidney:
      records: diagnoses
      codes:
      - N18
    mi:
      records: diagnoses
      codes:
      - I21.0
      - I22*
  entry: index
  lookback: 20
  exclude:
  - drug
  - mi
  levels: []
  codes: []
deltas:
- 0.5
- 1.0
- 2.0
horizons: all
window: null
only: null
by: null
against: 1.0
scale: difference
level: 0.95
draws: 200
estimator: efficient
learner: sparse
encoder:
  name: gru
  hidden: 32
  layers: 1
  dropout: 0.0
trainer:
  networks: 1
  max_epochs: 40
  patience: 10
  batch_size: null
  learning_rate: 0.01
  weight_decay: 0.01
  sparsity: 0.2
  validation: null
  gradient_clip: null
  accelerator: cpu
  callbacks: []
  optimizer: adamw
  lr_scheduler: null
  losses: []
folds: 2
repeats: 1
resamples: 200
cap: true
floor: 0.01
seed: 0
network:
  embedding: 16
  head_width: 32
  rank: 6
  base: sparse
  shared: true
  init: null
lags: null
memory: null
confounding: 0.0
dropout: 0.0
labels: null
toward: null
intervention: odds
limits: null
