# Jobs side by side on this machine, one core each.
defaults: [joblib, _self_]

n_jobs: -1
