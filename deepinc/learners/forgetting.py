"""The backward pass under a memory: far from its horizon, m sees only the recent history.

A learner's state may hold slow summaries, such as the share of all steps that were treated. Delta
carries those far outside the data, where faded weights cannot follow, so that a little noise in
their coefficients would add up over the steps and stay out of the standard error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Gates
from deepinc.learners.plain import PlainRegressions
from deepinc.learners.recent import spans_of
from deepinc.learners.steps import Regressions, StepRegression


def forgetting(
    own: Regressions, panel: Panel, n_train: int, gates: Gates, memory: int | None
) -> Regressions:
    """An outcome that accumulates feels every step, and a learner's `own` fit that better."""
    if memory is None or _accumulates(panel.take(np.arange(n_train))):
        return own
    return _Split(own, PlainRegressions.of(panel, gates, spans_of(memory), n_train), 2 * memory)


def _accumulates(panel: Panel) -> bool:
    """It is a risk, is fixed by terminal events, or moves one way only, as a running count does."""
    subject = np.nonzero(panel.recorded)[0]
    moves = np.diff(panel.outcome[panel.recorded])[np.diff(subject) == 0]
    return bool(panel.ends.any() or (moves > 0).any() != (moves < 0).any())


@dataclass(frozen=True, eq=False)
class _Split:
    """`Regressions` that are `near` for horizons up to `reach` steps ahead, and `far` beyond."""

    near: Regressions
    far: Regressions
    reach: int

    def by_arm(self, regression: StepRegression) -> list[Array]:
        parts = [models.by_arm(part) for models, part in self._parts(regression)]
        return [np.concatenate(arm, axis=1) for arm in zip(*parts, strict=True)]

    def after_outcome(self, regression: StepRegression) -> Array:
        parts = [models.after_outcome(part) for models, part in self._parts(regression)]
        return np.concatenate(parts, axis=1)

    def state(self, step: int) -> Array:
        return self.near.state(step)

    def _parts(self, whole: StepRegression) -> Iterator[tuple[Regressions, StepRegression]]:
        cut = np.searchsorted(whole.horizons, whole.step + self.reach, "right")
        for models, columns in ((self.near, slice(cut)), (self.far, slice(cut, None))):
            if len(horizons := whole.horizons[columns]):
                yield models, replace(whole, horizons=horizons, targets=whole.targets[:, columns])
