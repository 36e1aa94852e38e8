"""Learners that pool the steps, and their sequential regressions, which start from their heads."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Gates, Nuisances, Target
from deepinc.findings import Review
from deepinc.learners import sampling
from deepinc.learners.options import LearnerOptions
from deepinc.learners.pooled import PooledModel
from deepinc.learners.protocol import Learner, State, Task
from deepinc.learners.regression.ridge import Fitted, RidgeRegressions


@dataclass(frozen=True)
class PooledLearner(Learner):
    """A learner with one model for each head, over all steps."""

    options: LearnerOptions

    @abstractmethod
    def nuisances(self, task: Task, state: State, train: Panel, panel: Panel) -> Nuisances:
        """The predictions for `panel`. It starts with `train`, on whom m is regressed."""

    def predict(self, task: Task, state: State, test: Panel) -> Nuisances:
        self.require_known(state)
        train = sampling.BACKWARD.sample(task.train, task.seed)
        return self.nuisances(task, state, train, train.join(test))

    def review(self, train: Panel, review: Review) -> None:
        if self.options.lags is not None:
            review.warn(
                "unused_lags", "lags is for tabular learners. This one sees the whole history."
            )

    def most_subjects(self, panel: Panel) -> int:
        return sampling.fold_limit(panel)

    def budgets(self, train: Panel) -> list[sampling.Budget]:
        return [*super().budgets(train), sampling.BACKWARD]


def on_gates(
    model: PooledModel, gates: Gates, outcome: Array, derived: Array, n_train: int, panel: Panel
) -> Fitted:
    """A fit with these gates, whose m is regressed on the recent history.

    `outcome` is the outcome head's linear predictor, which gives those regressions a first guess.
    """
    recent = RidgeRegressions.on_recent(panel, gates.prepared(panel, 0.0), n_train)
    history, spread = np.concatenate([recent.history, derived], axis=-1) / 2, model.scaling.spread
    regressions = OnOutcomeHead(panel, history, recent.seen, spread, model.standardised(outcome))
    return Fitted(panel, n_train, gates, regressions, model.scaling.centre)


@dataclass(frozen=True, eq=False)
class OnOutcomeHead(RidgeRegressions):
    """The outcome head is the first guess at its horizon, and a further term before it."""

    outcome: Array  # (n, T, arm), standardised

    @property
    def learned(self) -> Array:
        return self.outcome

    def guess(self, target: Target) -> tuple[Array, Array]:
        factors = self.outcome[self.panel.present[:, target.step], target.step, :, None]
        return factors, np.full((1, target.columns), target.horizons[0] == target.step, np.float32)

    def state(self, step: int) -> Array:
        return np.hstack([super().state(step), self.outcome[self.panel.present[:, step], step]])
