"""The efficient influence function.

phi = V_1 + sum_s W_{s-1} [ S_s + w_s R_s/omega_s ( m'_s - m_s(A_s)
                                                    + R'_s/omega'_s (V_{s+1} - m'_s) ) ]

S is the policy's score, which for the paper's tilt is w_s (m_s(A_s) - V_s).
Where visits are missed, R'_{t-1} for horizon t is "attends t", and omega'_{t-1} is its chance.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.recursion import Step, backwards
from deepinc.estimation.weights import Carried, attendance_weight, capped_weights


def influence_values(
    panel: Panel,
    grid: Grid,
    gates: Gates,
    outcomes: Iterable[StepOutcomes],
    cap: float = np.inf,
    faded: Carried | None = None,
) -> Float[ndarray, "n H D"]:
    """Return the uncentred influence values phi, whose mean is the estimate.

    `gates` are `prepared`. `outcomes` runs backwards from the last horizon to step 0, and is
    consumed a step at a time. `cap` bounds W_{s-1} in the sum, and not in the product. `faded`
    weights take the place of that product.
    """
    if grid.horizons[-1] >= panel.steps:
        raise InputError(
            f"There is no horizon {grid.horizons[-1]}. Steps count from 0 to {panel.steps - 1}."
        )
    remaining = iter(outcomes)

    def m(s: int, _: ndarray) -> StepOutcomes:
        shape = (int(panel.present[:, s].sum()), len(grid.ahead(s)), len(grid.deltas))
        return _checked(next(remaining, None), s, shape, len(panel.arm_codes))

    carried = capped_weights(panel, grid, gates, cap, faded)
    return weighted_sum(panel, grid, backwards(panel, grid, gates, m), carried, bracket)


def weighted_sum(
    panel: Panel,
    grid: Grid,
    steps: Iterable[Step],
    carried: Carried,
    term: Callable[[Step], ndarray],
    start: Callable[[Step], ndarray] = lambda first: first.value,
) -> Float[ndarray, "n H D"]:
    """Return V_1 + sum_s W_{s-1} term_s for each subject. `start` gives V_1 from step 0."""
    phi = np.zeros((panel.n, len(grid.horizons), len(grid.deltas)))
    for step in steps:
        rows, s = step.move.choice.rows
        weighted = term(step)
        weighted *= carried[s][:, None]
        if panel.attendance_gate and step.horizons[0] == s:
            weighted[:, 0] *= attendance_weight(panel, step.gates, s)[:, None]
        phi[rows, -len(step.horizons) :] += weighted
    phi += start(step)
    return phi


def bracket(step: Step) -> Float[ndarray, "rows H D"]:
    """Return the square bracket in phi, for each horizon from this step on.

    S + w R/omega residual
    """
    panel, rows = step.panel, step.move.choice.rows
    m_taken = panel.taken(step.m.arms, step.m.step).astype(float)
    r_over_omega = panel.stays[rows] / step.gates.retention[rows]

    term = _residual(step, m_taken)  # changed in place, as it is large
    term *= (step.move.weight * r_over_omega[:, None])[:, None]
    term += step.move.score(m_taken, step.value)
    return term


def _residual(step: Step, m_taken: Float[ndarray, "rows H D"]) -> Float[ndarray, "rows H D"]:
    """Return what follows the treatment, less its prediction m(A).

    Before the horizon:       m' + R'/omega' (V_{s+1} - m') - m(A)
    After a terminal event:   Y - m(A)
    At the horizon itself:    recorded/rho (Y - m(A))
    """
    panel, gates, s, rows = step.panel, step.gates, step.m.step, step.move.choice.rows
    y, returns, ends = np.nan_to_num(panel.outcome[rows]), panel.returns[rows], panel.ends[rows]
    at_horizon = step.horizons[0] == s
    later = slice(1 if at_horizon else 0, None)

    m_after = m_taken if step.m.after is None else step.m.after  # if all return, m' cancels
    residual = m_after.astype(float)
    if step.horizons[-1] > s:
        correction = step.following - residual[returns, later]
        correction /= gates.returning[rows][returns, None, None]
        if panel.attendance_gate and step.horizons[later][0] == s + 1:
            correction[:, 0] *= attendance_weight(panel, gates, s + 1)[:, None]
        residual[returns, later] += correction
        residual[ends] = y[ends, None, None]
    residual -= m_taken
    if at_horizon:
        recorded_over_rho = panel.recorded[rows] / gates.recording[rows]
        residual[:, 0] = recorded_over_rho[:, None] * (y[:, None] - m_taken[:, 0])
    return residual


def no_outcomes(panel: Panel, grid: Grid) -> Iterator[StepOutcomes]:
    """Yields m = 0 at every step, which turns phi into inverse probability weighting."""
    for s in range(grid.horizons[-1], -1, -1):
        zeros = np.zeros((panel.present[:, s].sum(), len(grid.ahead(s)), len(grid.deltas)))
        yield StepOutcomes.of(s, [zeros] * len(panel.arm_codes))


def _checked(m: StepOutcomes | None, step: int, shape: tuple[int, ...], arms: int) -> StepOutcomes:
    """Returns m, or refuses it if it is for another step, of another shape or not finite."""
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
