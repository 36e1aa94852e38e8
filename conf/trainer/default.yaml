defaults: [_training, _self_]

networks: 1
steps: null  # 500 to 1,500, by the number of rows
max_epochs: null  # a budget in epochs, in place of that
patience: null  # a third of the budget, or 10 epochs with max_epochs
batch_size: null  # by the numbers of subjects and steps
validation: null  # by the number of subjects
learning_rate: 0.01
accelerator: cpu
precision: 32-true  # or bf16-mixed, 16-mixed

# With null, these take the encoder's own defaults.
weight_decay: null
sparsity: null
warm_up: null
gradient_clip: null

# These take classes by name, as in {_target_: torch.optim.lr_scheduler.StepLR, step_size: 10}.
optimizer: adamw  # or adam, sgd, rmsprop
lr_scheduler: null
losses: []
callbacks: []
loggers: []
