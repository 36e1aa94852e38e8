# Optuna minimises the out-of-fold loss that each job returns.
defaults: [optuna, _self_]

direction: minimize
n_trials: 20
n_jobs: 1
sampler:
  seed: 0
params:
  encoder: choice(gru, lstm, transformer)
  encoder.hidden: choice(16, 32, 64)
  trainer.learning_rate: tag(log, interval(0.002, 0.03))
