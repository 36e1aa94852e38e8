# Optuna minimises what each job returns: a fit's out-of-fold loss, or a study's error.
defaults: [optuna, _self_]

direction: minimize
n_trials: 20
# As many trials at once as the launcher runs side by side.
n_jobs: ${trials_at_once:${oc.select:hydra.launcher.n_jobs,1}}
max_failure_rate: 1.0  # a trial that fails is passed over
sampler:
  _target_: deepinc.cli.search.Resumable
  seed: 0
params:
  encoder: choice(gru, lstm, transformer)
  encoder.hidden: choice(16, 32, 64)
  encoder.layers: choice(1, 2)
  encoder.dropout: choice(0.0, 0.1, 0.3)
  trainer.learning_rate: tag(log, interval(0.002, 0.03))
