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
    """Uncentred influence values phi.

    `gates` are `prepared`. `outcomes` runs backwards from the last horizon to step 0, and is
    consumed a step at a time. `cap` bounds W_{s-1} in the sum, and not in the product. `faded`
    weights take the place of that product.
    """
    if grid.horizons[-1] >= panel.steps:
        raise InputError(
            f"There is no horizon {grid.horizons[-1]}. Steps count from 0 to {panel.steps - 1}."
        )
    given = iter(outcomes)

    def m(s: int, _: ndarray) -> StepOutcomes:
        shape = (int(panel.present[:, s].sum()), len(grid.ahead(s)), len(grid.deltas))
        return _checked(next(given, None), s, shape, len(panel.arm_codes))

    carried = capped_weights(panel, grid, gates, cap, faded)
    return summed(panel, grid, backwards(panel, grid, gates, m), carried, bracket)


def summed(
    panel: Panel,
    grid: Grid,
    steps: Iterable[Step],
    carried: Carried,
    term: Callable[[Step], ndarray],
    start: Callable[[Step], ndarray] = lambda first: first.value,
) -> Float[ndarray, "n H D"]:
    """V_1 + sum_s W_{s-1} term_s, for each subject. `start` gives V_1 from the first step."""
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
    """The square bracket in phi, for each horizon from this step on.

    At the horizon itself:  S + w/omega (recorded/rho) (Y - m(A))
    Before the horizon:     S + w/omega R (m' + R'/omega' (V_{s+1} - m') - m(A))
    """
    panel, gates, rows = step.panel, step.gates, step.move.choice.rows
    m_taken = panel.taken(step.m.arms, step.m.step).astype(float)
    w_over_omega = step.move.weight / gates.retention[rows][:, None]
    first_later = int(step.horizons[0] == step.m.step)  # the position of the first later horizon

    term = step.move.score(m_taken, step.value)
    if first_later:
        y = np.nan_to_num(panel.outcome[rows])[:, None]
        recorded_over_rho = (panel.recorded[rows] / gates.recording[rows])[:, None]
        term[:, 0] += w_over_omega * recorded_over_rho * (y - m_taken[:, 0])
    if len(step.horizons) > first_later:
        residual = _onward_value(step, m_taken, first_later)  # changed in place, as it is large
        residual -= m_taken[:, first_later:]
        residual *= (w_over_omega * panel.stays[rows][:, None])[:, None]
        term[:, first_later:] += residual
    return term


def _onward_value(
    step: Step, m_taken: Float[ndarray, "rows H D"], first_later: int
) -> Float[ndarray, "rows later D"]:
    """m' + R'/omega' (V_{s+1} - m') for the later horizons; or Y, after a terminal event."""
    panel, gates, s, rows = step.panel, step.gates, step.m.step, step.move.choice.rows
    returns, ends = panel.returns[rows], panel.ends[rows]
    m_after = m_taken if step.m.after is None else step.m.after  # if all return, m' cancels
    value = m_after[:, first_later:].astype(float)
    correction = (step.following - value[returns]) / gates.returning[rows][returns, None, None]
    if panel.attendance_gate and step.horizons[first_later] == s + 1:
        correction[:, 0] *= attendance_weight(panel, gates, s + 1)[:, None]
    value[returns] += correction
    value[ends] = np.nan_to_num(panel.outcome[rows])[ends, None, None]
    return value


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
