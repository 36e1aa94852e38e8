"""How the curve moves if treatment is confounded, or if those who were lost differ.

    psi - confounding N + dropout P

N is the number of treated steps, or of units of dose, that delta adds,
and P is the chance that the outcome is lost.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import correction
from deepinc.estimation.intervention import in_window
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.weights import Carried, attendance_weight

# From a step and U_{s+1} of those who return, to the regressions u and u' for everyone present.
Backward = Callable[[int, ndarray], StepOutcomes]
# From a step and targets for everyone present, to their regression on the history and treatment.
ByArm = Callable[[int, ndarray], StepOutcomes]


def without_outcome(panel: Panel) -> Panel:
    """The panel on which totals are regressed: nothing is added at a horizon, or after an event."""
    return replace(panel, outcome=np.where(panel.recorded, 0.0, np.nan))


def without_gates(panel: Panel, gates: Gates) -> tuple[Panel, Gates]:
    """The study in which leaving is a terminal event."""
    ones = np.ones(panel.present.shape)
    return (
        replace(panel, ended=np.ones(panel.n, bool), attendance_gate=False),
        replace(gates, retention=ones, returning=ones, recording=ones, attending=None),
    )


def totals(
    panel: Panel,
    grid: Grid,
    gates: Gates,
    backward: Backward,
    carried: Carried,
    kinds: Sequence[str],
) -> Float[ndarray, "n H D"]:
    """Influence values of a total over the steps up to each horizon, had nobody left.

    Each delta of the grid has one of `kinds`: "added" gives N, while "treated" and "steps" count
    those things within the window. `panel` is `without_outcome`, and `carried` is W_{s-1}.
    """
    phi = np.zeros((panel.n, len(grid.horizons), len(grid.deltas)))
    value, kind = phi[:0, :0], np.array(kinds)
    for s in range(grid.horizons[-1], -1, -1):
        rows, shift = panel.present[:, s], grid.intervention.at(panel, gates, s)
        following, u = value, backward(s, value)
        value = shift.value(u)
        term = shift.weight[:, None] * correction(panel, gates, u, grid.ahead(s), value, following)
        taken, usual = panel.amount[rows, s, None], gates.expected(panel, s)[:, None]
        added, counted = kind == "added", in_window(grid.window, panel.steps)[s]
        surprise = shift.weight * (taken - shift.propensity) - added * (taken - usual)
        gain = np.where(kind == "steps", 1, shift.propensity - added * usual) * counted
        term += (surprise * (kind != "steps") * counted)[:, None]
        term *= carried[s][:, None]
        if panel.attendance_gate and s in grid.horizons:
            term[:, 0] *= attendance_weight(panel, gates, s)[:, None]
        phi[rows, -term.shape[1] :] += term
        value = value + gain[:, None]
    return phi + value


def lost(
    panel: Panel, grid: Grid, gates: Gates, by_arm: ByArm, carried: Carried
) -> Float[ndarray, "n H D"]:
    """Influence values of P. `carried` is W_{s-1} in the study `without_gates`."""
    phi = np.zeros((panel.n, len(grid.horizons), len(grid.deltas)))
    value = phi[:0, :0]
    for s in range(grid.horizons[-1], -1, -1):
        rows, shift = panel.present[:, s], grid.intervention.at(panel, gates, s)
        target = np.ones((rows.sum(), len(grid.ahead(s)), len(grid.deltas)))
        target[panel.ends[rows, s]] = 0
        if value.shape[1]:
            target[panel.returns[rows, s], -value.shape[1] :] = value
        if s in grid.horizons:
            target[:, 0] = ~panel.recorded[rows, s, None]
        value = shift.value(by_arm(s, target))
        phi[rows, -target.shape[1] :] += (carried[s] * shift.weight)[:, None] * (target - value)
    return phi + value


def tipping_points(
    effect: Float[ndarray, " *cells"],
    slope: Float[ndarray, " *cells"],
    covariance: Float[ndarray, "2 2 *cells"],
    critical: float,
) -> tuple[Float[ndarray, " *cells"], Float[ndarray, " *cells"]]:
    """The gamma at which effect + gamma slope is 0, and the least at which its interval holds 0.

    Each is infinite if no gamma does that.
    """
    a = slope**2 - critical**2 * covariance[1, 1]
    b = effect * slope - critical**2 * covariance[0, 1]
    c = effect**2 - critical**2 * covariance[0, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        vanishes = np.where(slope == 0, np.inf, -effect / slope)
        # The root of a g^2 + 2 b g + c that is nearest to 0, in a form that allows a = 0.
        nearest = -c / (b + np.copysign(np.sqrt(b**2 - a * c), b))
    reaches = np.where(c <= 0, 0, np.where(np.isfinite(nearest), nearest, np.inf))
    return np.where(effect == 0, 0, vanishes), reaches
