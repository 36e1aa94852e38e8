"""For a column with gaps: its last value, whether that is new, and the time since."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.panel import AGE_PREFIX, Panel
from deepinc.learners.protocol import State


@dataclass(frozen=True, eq=False)
class Gaps:
    """Adds to a panel's covariates whichever of the three its table does not give.

    A table of visits leaves a gap empty, so it lacks the last value and the time since; the flag
    that scaling gives to a missing value says whether it is new. Dated tables carry a value
    forward beside the time since, and lack only that flag.
    """

    gappy: Array  # positions among the covariates, after which comes the outcome of the step before
    ages: Array  # the positions of the covariates that are a time since
    step_lengths: Array  # for each of those, how much it grows in one step

    @classmethod
    def fit(cls, train: Panel) -> Gaps:
        missing = np.isnan(_columns(train))
        known_before = np.logical_or.accumulate(~missing, axis=1)
        gappy = np.flatnonzero((missing & known_before)[train.present].any(0))
        names = train.covariate_names
        ages = np.array([j for j, name in enumerate(names) if name.startswith(AGE_PREFIX)], int)
        growth = np.nan_to_num(np.diff(train.covariates[..., ages], axis=1))
        lengths = growth.max((0, 1), initial=0)
        return cls(gappy, ages[lengths > 0], lengths[lengths > 0])

    def state(self) -> State:
        return {"gappy": self.gappy, "ages": self.ages, "step_lengths": self.step_lengths}

    @classmethod
    def from_state(cls, state: State) -> Gaps:
        """Restore what `state` saved."""
        return cls(state["gappy"], state["ages"], state["step_lengths"])

    def __call__(self, panel: Panel) -> Panel:
        if not len(self.gappy) and not len(self.ages):
            return panel
        values, step = _columns(panel)[..., self.gappy], np.arange(panel.steps)[:, None]
        recorded_at = np.maximum.accumulate(np.where(np.isnan(values), -1, step), axis=1)
        last = np.take_along_axis(values, recorded_at.clip(0), axis=1)
        since = np.log1p(step - recorded_at)  # one step more matters less in a long gap
        new = panel.covariates[..., self.ages] < 0.999 * self.step_lengths  # allows for rounding
        added = np.concatenate([last, since, new], axis=-1)
        added[~panel.present] = np.nan
        return replace(panel, covariates=np.concatenate([panel.covariates, added], axis=-1))


def _columns(panel: Panel) -> Array:
    return np.concatenate([panel.covariates, lag(panel.outcome, np.nan)[..., None]], axis=-1)
