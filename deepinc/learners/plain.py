"""Ridge regressions on a short summary of the history, for questions that train no network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Gates
from deepinc.learners.recent import Recent, leading_axes
from deepinc.learners.ridge import ridge
from deepinc.learners.scaling import soft_clip
from deepinc.learners.steps import StepRegression, arm_terms

_SPANS = (3.0, 10.0)
_WIDEST = 40


@dataclass(frozen=True, eq=False)
class PlainRegressions:
    """`Regressions` that also see the fitted propensity, which carries what the learner found."""

    panel: Panel
    features: Array  # (n, T, any)
    outcome: Array  # (n, T, any)

    @classmethod
    def of(
        cls, panel: Panel, gates: Gates, spans: Sequence[float] = _SPANS, n_train: int | None = None
    ) -> PlainRegressions:
        recent, shape, train = Recent.of(panel, spans, n_train), panel.present.shape, slice(n_train)
        baseline = recent.baseline @ leading_axes(recent.baseline[train], _WIDEST // 2)
        now = recent.now @ leading_axes(recent.now[train][panel.present[train]], _WIDEST)
        expected, doses = gates.expected(panel), panel.doses
        chance = 2 * expected - 1
        if doses is not None:
            chance = soft_clip((expected - doses.amounts @ doses.shares) / doses.spread) / 2
        parts = [np.broadcast_to(baseline[:, None], (*shape, baseline.shape[1])), now]
        parts += [recent.averages, 2 * np.stack([chance, chance**2, panel.eligible], axis=-1)]
        return cls(panel, np.concatenate(parts, axis=-1, dtype=np.float32), recent.outcome)

    def state(self, step: int) -> Array:
        return self.features[self.panel.present[:, step], step]

    def by_arm(self, regression: StepRegression) -> list[Array]:
        arms = arm_terms(self.state(regression.step), self.panel.arm_codes)
        return self._fitted(regression, self.panel.taken(arms, regression.step), arms)

    def after_outcome(self, regression: StepRegression) -> Array:
        s, rows = regression.step, self.panel.present[:, regression.step]
        taken = self.panel.taken([code[None] for code in self.panel.arm_codes], s)
        x = np.hstack([self.state(s), taken, self.outcome[rows, s]])
        return self._fitted(regression, x, [x])[0]

    def _fitted(self, regression: StepRegression, x: Array, at: list[Array]) -> list[Array]:
        rows, shape = regression.fit_rows, (len(x), *regression.targets.shape[1:])
        if not regression.targets.any():
            return [np.zeros(shape, np.float32) for _ in at]
        weights = self.panel.weights[self.panel.present[:, regression.step]][rows]
        targets = regression.targets.reshape(rows.sum(), -1).astype(np.float32)
        coef, intercept = ridge(x[rows], targets, weights)
        return [(features @ coef + intercept).reshape(shape) for features in at]
