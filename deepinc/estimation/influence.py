"""The efficient influence function.

phi = V_1 + sum_s W_{s-1} w_s [ m_s(A_s) - V_s
                + R_s/omega_s ( m'_s - m_s(A_s) + R'_s/omega'_s (V_{s+1} - m'_s) ) ]
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.grid import Grid, tilt
from deepinc.estimation.predictions import Gates, StepOutcomes

# A product over hundreds of steps must not overflow, even when squared.
_LARGEST_WEIGHT = 1e60


def influence_values(
    panel: Panel, grid: Grid, gates: Gates, outcomes: Iterable[StepOutcomes], cap: float = np.inf
) -> Array:
    """Uncentred influence values phi, (n, H, D).

    `gates` are `prepared`. `outcomes` runs backwards from the last horizon to step 0, and is
    consumed a step at a time. `cap` bounds W_{s-1} in the sum, and not in the product.
    """
    if grid.horizons[-1] >= panel.steps:
        raise InputError(
            f"There is no horizon {grid.horizons[-1]}. Steps count from 0 to {panel.steps - 1}."
        )
    carried = [np.minimum(w, cap) for w in carried_weights(panel, grid, gates)]
    shifted = grid.shifted(panel)
    phi = np.zeros((panel.n, len(grid.horizons), len(grid.deltas)))
    value = phi[:0, :0]
    steps = iter(outcomes)
    for s in range(grid.horizons[-1], -1, -1):
        rows = panel.present[:, s]
        m = _checked(next(steps, None), s, (rows.sum(), len(grid.ahead(s)), len(grid.deltas)))
        q, w = tilt(
            gates.propensity[rows, s], panel.treatment[rows, s], shifted[rows, s], grid.deltas
        )
        following, value = value, step_value(m, q)
        term = correction(panel, gates, m, value, following)
        term *= (carried[s] * w)[:, None]
        phi[rows, -term.shape[1] :] += term
    phi += value
    return phi


def step_value(m: StepOutcomes, q: Array) -> Array:
    """V = q m(1) + (1 - q) m(0)."""
    return m.untreated + q[:, None] * (m.treated - m.untreated)


def correction(
    panel: Panel, gates: Gates, m: StepOutcomes, value: Array, following: Array
) -> Array:
    """The square bracket at one step. `following` is V_{s+1}, for those who return."""
    s = m.step
    rows = panel.present[:, s]
    y = np.nan_to_num(panel.outcome[rows, s])[:, None]
    taken = np.where(panel.treatment[rows, s, None, None], m.treated, m.untreated).astype(float)
    retention = gates.retention[rows, s]
    term = taken - value
    now = value.shape[1] - following.shape[1]  # 1 if this step is a horizon, else 0

    if now:
        gate = panel.recorded[rows, s] / (retention * gates.recording[rows, s])
        term[:, 0] += gate[:, None] * (y - taken[:, 0])
    if following.shape[1]:
        returns, ends = panel.returns[rows, s], panel.ends[rows, s]
        ahead = (taken if m.after is None else m.after)[:, now:].astype(float)
        ahead[returns] += (following - ahead[returns]) / gates.returning[rows, s][
            returns, None, None
        ]
        ahead[ends] = y[ends, None]
        ahead -= taken[:, now:]
        term[:, now:] += (panel.stays[rows, s] / retention)[:, None, None] * ahead
    return term


def carried_weights(panel: Panel, grid: Grid, gates: Gates) -> Iterator[Array]:
    """W_{s-1} of the subjects present, (rows, D), for each step up to the last horizon."""
    shifted = grid.shifted(panel)
    weight = np.ones((panel.n, len(grid.deltas)))
    for s in range(grid.horizons[-1] + 1):
        yield weight
        rows = panel.present[:, s]
        _, w = tilt(
            gates.propensity[rows, s], panel.treatment[rows, s], shifted[rows, s], grid.deltas
        )
        passing = gates.retention[rows, s] * gates.returning[rows, s]
        weight = np.minimum(weight * w / passing[:, None], _LARGEST_WEIGHT)[panel.returns[rows, s]]


def no_outcomes(panel: Panel, grid: Grid) -> Iterator[StepOutcomes]:
    """m = 0 throughout, which turns phi into inverse probability weighting."""
    for s in range(grid.horizons[-1], -1, -1):
        zeros = np.zeros((panel.present[:, s].sum(), len(grid.ahead(s)), len(grid.deltas)))
        yield StepOutcomes(s, zeros, zeros)


def _checked(m: StepOutcomes | None, step: int, shape: tuple[int, ...]) -> StepOutcomes:
    if m is None or m.step != step:
        raise InputError(
            f"Expected the outcome predictions for step {step}. Give every step, from the last "
            "horizon back to step 0."
        )
    for values in (m.untreated, m.treated, m.after):
        if values is not None and (values.shape != shape or not np.isfinite(values).all()):
            raise InputError(
                f"The outcome predictions for step {step} must be finite, with shape "
                f"{tuple(map(int, shape))}: subjects present, horizons ahead, deltas."
            )
    return m
