"""The neural `Learner`. It imports torch only in the process that does the work."""

from __future__ import annotations

from dataclasses import dataclass

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.estimators.efficient import Predictor
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.neural.schedule import unmet_requests
from deepinc.learners.options import LearnerOptions
from deepinc.learners.protocol import Learner, State, Task
from deepinc.learners.unsaved import Unsaved

_MOST_ROWS, _FEWEST_SUBJECTS = 3_000_000, 20_000  # to train on, in a larger study


@dataclass(frozen=True)
class NeuralLearner(Learner):
    options: LearnerOptions
    architecture = "neural-2"
    earlier_architectures = ("neural-1",)  # the same weights, with a floor under every row
    if_unbalanced = "more training, as with trainer.networks=3"
    settings = ("encoder", "network", "trainer")

    @property
    def description(self) -> str:  # type: ignore[override]
        kind = type(self.options.encoder)
        name = kind.__name__ if kind in ENCODERS.values() else "custom"
        return (
            "penalised regressions, whose terms were selected from the covariates and their "
            "running summaries, plus a multi-task neural network with a shared "
            f"{name if name.isupper() else name.lower()} encoder"
        )

    def review(self, train: Panel) -> list[str]:
        if isinstance(self.options.encoder, Unsaved):
            raise InputError(
                "This run used an encoder of your own, and a run folder holds no code. In "
                "Python, pass it again, as in result.estimate(encoder=...)."
            )
        unused = ["lags is for tabular learners. The network sees the whole history."]
        return unmet_requests(train, self.options.training) + unused * (
            self.options.lags is not None
        )

    def most_subjects(self, steps: int) -> int:
        return max(_MOST_ROWS // steps, _FEWEST_SUBJECTS)

    def worker_environment(self) -> dict[str, str]:
        # torch's optimisers would start CUDA on any GPU that they can see.
        return {"CUDA_VISIBLE_DEVICES": ""} if self.options.training.accelerator == "cpu" else {}

    def fit(self, task: Task) -> State:
        from deepinc.learners.neural.training import train

        return self.stamped(train(task, self.options))

    def predict(self, task: Task, state: State, test: Panel) -> Predictor:
        from deepinc.learners.neural.prediction import predict

        self.require_known(state)
        return predict(task, self.options, state, test)

    def represent(self, task: Task, state: State, test: Panel) -> Array:
        from deepinc.learners.neural.prediction import represent

        self.require_known(state)
        return represent(task, self.options, state, test)
