"""The neural `Learner`. It imports torch only in the process that does the work."""

from __future__ import annotations

from dataclasses import dataclass

from deepinc.data.panel import Panel
from deepinc.learners.neural.options import Encoder, Training
from deepinc.learners.protocol import Monitor, Predictor, State, Task


@dataclass(frozen=True)
class NeuralLearner:
    encoder: Encoder
    options: Training

    def fit(self, task: Task, monitor: Monitor) -> State:
        from deepinc.learners.neural.training import train

        return train(task, self.encoder, self.options, monitor)

    def predict(self, task: Task, state: State, test: Panel) -> Predictor:
        from deepinc.learners.neural.refit import predict

        return predict(task, self.encoder, self.options.networks, state, test)
