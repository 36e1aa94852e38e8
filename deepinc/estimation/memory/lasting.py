"""The test of lasting effects, which `memory` assumes away.

A surprise is A - pi. Those at least twice the memory old should not predict the outcome, another
terminal event or the next covariates, given the recent history. That history is not the learner's
own, which may hold a lasting effect and so hide it, although the faded weights could not carry it.
"""

from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import bands
from deepinc.estimation.predictions import Gates
from deepinc.estimation.reliability import MIN_OBSERVED
from deepinc.estimation.sampling import Sampling, subgroup_members

MAX_TESTED_COVARIATES = 100  # each adds a score for every subject, and a cell to the bootstrap


@runtime_checkable
class RecentHistory(Protocol):
    """What the test needs of a summary of the recent history."""

    @property
    def now(self) -> ndarray:
        """(n, T, any): what arrives at each step on a standard scale, the covariates first."""

    def residuals(self, rows: Bool[ndarray, "n T"], values: ndarray, with_y: bool) -> ndarray:
        """What the step, the recent history, A and perhaps Y leave unexplained on these rows."""


def lasting_scores(
    panel: Panel, grid: Grid, gates: Gates, recent: RecentHistory
) -> Float[ndarray, "n tested surprises"]:
    """Return each subject's sums of residuals times old surprises: of mean 0 if nothing lasts."""
    assert grid.memory is not None
    gap, last, steps = 2 * grid.memory, grid.horizons[-1], np.arange(panel.steps)
    row_sets = [panel.seen]
    if (grid.shifted(panel) != panel.seen).any():
        row_sets.append(grid.shifted(panel))
    surprise = panel.scale.measures[panel.level] - gates.law() @ panel.scale.measures
    if panel.advice is not None:  # a lasting effect of following a rule can cancel in A alone
        side = np.where(panel.advice[..., [grid.policy.rule]] > 0, 1, -1)
        surprise = np.concatenate([surprise, side * surprise], axis=-1)
    surprises = np.concatenate([np.where(rows[..., None], surprise, 0) for rows in row_sets], -1)
    old = np.roll(surprises.cumsum(1), gap, axis=1)

    def products(rows: ndarray, tested: ndarray, with_y: bool) -> ndarray:
        scores, width = np.zeros((panel.n, tested.shape[2], old.shape[2])), tested.shape[2]
        if rows.sum() >= MIN_OBSERVED:
            errors = recent.residuals(rows, np.hstack([tested[rows], old[rows]]), with_y)
            errors[:, errors.std(0) < 1e-4] = 0  # a column that the history settles, such as age
            terms = errors[:, :width, None] * errors[:, None, width:]
            np.add.at(scores, np.nonzero(rows)[0], terms)
        return scores

    competing = panel.ends & ((panel.outcome != 1) | (panel.kind != "risk"))
    outcomes = np.stack([panel.outcome / (np.nanstd(panel.outcome) or 1.0), competing], axis=-1)
    covariates = np.roll(
        recent.now[..., : min(panel.covariates.shape[2], MAX_TESTED_COVARIATES)], -1, 1
    )
    return np.hstack(
        [
            products(panel.recorded & (steps >= gap) & (steps <= last), outcomes, with_y=False),
            products(panel.returns & (steps >= gap) & (steps < last), covariates, with_y=True),
        ]
    )


def lasting_p_value(panel: Panel, scores: Float[ndarray, "n tested surprises"], seed: int) -> float:
    """Return the p-value of the hypothesis that all of `lasting_scores` have mean 0."""
    # Each subgroup has a curve of its own, and opposite effects would cancel over everyone.
    band = bands(Sampling.of(panel, scores, subgroup_members(panel)), 0.95, 10_000, seed)
    return band.all_zero(band.std_error > 0)
