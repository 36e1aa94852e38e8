"""The efficient influence function.

phi = V_1 + sum_s W_{s-1} w_s [ m_s(A_s) - V_s
                + R_s/omega_s ( m'_s - m_s(A_s) + R'_s/omega'_s (V_{s+1} - m'_s) ) ]

Where visits are missed, R'_{t-1} for horizon t is "attends t", and omega'_{t-1} is its chance.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.weights import Carried, attendance_weight, cumulative_weights


def influence_values(
    panel: Panel,
    grid: Grid,
    gates: Gates,
    outcomes: Iterable[StepOutcomes],
    cap: float = np.inf,
    faded: Carried | None = None,
) -> Float[ndarray, "n H D"]:
    """Uncentred influence values phi.

    `gates` are `prepared`. `outcomes` runs backwards from the last horizon to step 0, and is
    consumed a step at a time. `cap` bounds W_{s-1} in the sum, and not in the product. `faded`
    weights take the place of that product.
    """
    if grid.horizons[-1] >= panel.steps:
        raise InputError(
            f"There is no horizon {grid.horizons[-1]}. Steps count from 0 to {panel.steps - 1}."
        )
    carried = faded or [weight for weight, _ in cumulative_weights(panel, grid, gates)]
    phi = np.zeros((panel.n, len(grid.horizons), len(grid.deltas)))
    value = phi[:0, :0]
    steps = iter(outcomes)
    for s in range(grid.horizons[-1], -1, -1):
        rows = panel.present[:, s]
        shape = (int(rows.sum()), len(grid.ahead(s)), len(grid.deltas))
        m, shift = (
            _checked(next(steps, None), s, shape, len(panel.arm_codes)),
            grid.intervention.at(panel, gates, s),
        )
        following, value = value, shift.value(m)
        term = correction(panel, gates, m, grid.ahead(s), value, following)
        term *= (np.minimum(carried[s], cap) * shift.weight)[:, None]
        if panel.attendance_gate and s in grid.horizons:
            term[:, 0] *= attendance_weight(panel, gates, s)[:, None]
        phi[rows, -term.shape[1] :] += term
    phi += value
    return phi


def correction(
    panel: Panel,
    gates: Gates,
    m: StepOutcomes,
    horizons: Int[ndarray, " H"],
    value: Float[ndarray, "rows H D"],
    following: Float[ndarray, "returning later D"],
) -> Float[ndarray, "rows H D"]:
    """The square bracket at one step. `following` is V_{s+1}, for those who return."""
    s = m.step
    rows = panel.present[:, s]
    y = np.nan_to_num(panel.outcome[rows, s])[:, None]
    taken = panel.taken(m.arms, s).astype(float)
    retention = gates.retention[rows, s]
    term = taken - value
    now = int(horizons[0] == s)

    if now:
        gate = panel.recorded[rows, s] / (retention * gates.recording[rows, s])
        term[:, 0] += gate[:, None] * (y - taken[:, 0])
    if following.shape[1]:
        returns, ends = panel.returns[rows, s], panel.ends[rows, s]
        ahead = (taken if m.after is None else m.after)[:, now:].astype(float)
        onward = (following - ahead[returns]) / gates.returning[rows, s][returns, None, None]
        if panel.attendance_gate and horizons[now] == s + 1:
            onward[:, 0] *= attendance_weight(panel, gates, s + 1)[:, None]
        ahead[returns] += onward
        ahead[ends] = y[ends, None]
        ahead -= taken[:, now:]
        term[:, now:] += (panel.stays[rows, s] / retention)[:, None, None] * ahead
    return term


def no_outcomes(panel: Panel, grid: Grid) -> Iterator[StepOutcomes]:
    """m = 0 throughout, which turns phi into inverse probability weighting."""
    for s in range(grid.horizons[-1], -1, -1):
        zeros = np.zeros((panel.present[:, s].sum(), len(grid.ahead(s)), len(grid.deltas)))
        yield StepOutcomes.of(s, [zeros] * len(panel.arm_codes))


def _checked(m: StepOutcomes | None, step: int, shape: tuple[int, ...], arms: int) -> StepOutcomes:
    if m is None or m.step != step:
        raise InputError(
            f"Expected the outcome predictions for step {step}. Give every step, from the last "
            "horizon back to step 0."
        )
    if len(m.arms) != arms:
        raise InputError(
            f"The outcome predictions need {arms} arms, one for each of panel.doses.knots. Give "
            "the inner ones as `between`."
        )
    for values in (*m.arms, m.after):
        if values is not None and (values.shape != shape or not np.isfinite(values).all()):
            raise InputError(
                f"The outcome predictions for step {step} must be finite, with shape "
                f"{shape}: subjects present, horizons ahead, deltas."
            )
    return m
