"""The paper's horizon analysis (section 6), as a tool for planning a study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.errors import InputError, require_number
from deepinc.estimation.inference import AMPLE_ESS
from deepinc.settings import read_deltas

MAX_STEPS = 100_000  # of a plan, and of the search for `t_min`


class _Outcome(NamedTuple):
    """The outcome's moments, without and with treatment at the last step."""

    means: Array
    squares: Array  # the means of its square
    bound: float  # on its absolute value; NaN if that is not known


def plan(
    n: int,
    steps: int,
    rate: float,
    deltas: Sequence[float] = (0.25, 0.5, 0.8, 1.25, 1.5, 2, 4),
    mean: float = 0.5,
    sd: float | None = None,
    effect: float = 0.0,
    bound: float | None = None,
    memory: int = 7,
) -> pd.DataFrame:
    """Which deltas can n subjects support over this many steps? A row for each delta.

    Everyone is treated with the same chance, `rate`, at each step, and nobody leaves. The outcome
    has this `mean`, plus `effect` if the last step is treated. It is 0/1 unless `sd` is given, and
    then `upper_bound` and `t_min` need `bound`, its largest size. `memory_ess` is the effective
    sample size that a fit with this `memory` would have. See docs/long-studies.md.
    """
    require_number("n", n, 1, 10**12, whole=True)
    require_number("steps", steps, 1, MAX_STEPS, whole=True)
    require_number("rate", rate, 1e-6, 1 - 1e-6)
    require_number("memory", memory, 1, 1000, whole=True)
    outcome = _outcome_moments(mean, sd, effect, bound)
    chances = np.array([1 - rate, rate])
    rows = [_plan_row(delta, n, steps, memory, chances, outcome) for delta in read_deltas(deltas)]
    return pd.DataFrame(rows)


def _plan_row(
    delta: float, n: int, steps: int, memory: int, chances: Array, outcome: _Outcome
) -> dict[str, object]:
    """Return the plan for one delta. `chances` are those of no treatment and of treatment."""
    # In the ratio 1 : delta, in a form that reaches 0 and infinity.
    odds = np.array([1 / max(delta, 1.0), min(delta, 1.0)])
    weights = odds / (chances @ odds)
    growth = chances @ weights**2
    with np.errstate(over="ignore"):
        second_moment = growth**steps
    ess = memory_ess = n / second_moment
    if steps > 2 * memory:  # until then the weights are exact
        memory_ess = n / (growth * _faded_second_moment(n, steps, memory, chances, weights))

    arm = int(delta >= 1)  # the static regime to compare with: always treat, or never
    p = chances[arm]
    # Both variances are multiplied by p^T, so that neither overflows.
    decay = (growth * p) ** (steps - 1) * p
    static_variance = outcome.squares[arm] - p**steps * outcome.means[arm] ** 2
    incremental_variance = (
        decay * (chances @ (weights**2 * outcome.squares))
        - p**steps * (chances @ (weights * outcome.means)) ** 2
    )
    return {
        "delta": delta,
        "growth": growth,
        "weight_variance": second_moment - 1,
        "ess": ess,
        "supported": ess >= AMPLE_ESS,
        "most_steps": _most_steps(n, growth),
        "versus": "always" if arm else "never",
        "variance_ratio": incremental_variance / static_variance,
        "upper_bound": outcome.bound**2 * decay * growth / static_variance,
        "t_min": _t_min(growth, p, outcome.squares[arm], outcome.bound),
        "memory_ess": memory_ess,
    }


def _t_min(growth: float, p: float, square: float, bound: float) -> float:
    """Return the number of steps from which the variance ratio is certain to be below 1."""
    if np.isnan(bound):
        return np.nan
    steps = np.arange(1, MAX_STEPS + 1)
    below_one = (growth * p) ** steps + 2 * p**steps < square / bound**2
    return steps[below_one.argmax()] if below_one.any() else np.inf


def _faded_second_moment(n: int, steps: int, memory: int, chances: Array, weights: Array) -> float:
    """Return the mean square of the faded weight that enters the last step.

    Its distribution is followed from step to step on a grid.
    """
    cap = np.sqrt(n)
    points = np.append(0, np.geomspace(1e-3, cap + 1, 2000))
    values: Array = np.ones(1)
    mass: Array = np.ones(1)
    for _ in range(min(steps - 1, 50 * memory, 2000)):  # by then the law has settled
        kept = np.minimum((1 - 1 / memory) * np.outer(values, weights).ravel(), cap)
        mass = np.outer(mass, chances).ravel()
        # What is not kept is shared by all. Each value is then split between two grid points.
        place = np.interp(kept + 1 - mass @ kept, points, np.arange(len(points)))
        lower = np.minimum(place.astype(int), len(points) - 2)
        split_mass = np.append(mass * (1 - place + lower), mass * (place - lower))
        values, mass = points, np.bincount(np.append(lower, lower + 1), split_mass, len(points))
    return float(mass @ values**2)


def _outcome_moments(mean: float, sd: float | None, effect: float, bound: float | None) -> _Outcome:
    """Check the description of the outcome, and return its moments."""
    require_number("mean", mean, -1e12, 1e12)
    require_number("effect", effect, -1e12, 1e12)
    means = np.array([mean, mean + effect], float)
    if sd is None:
        if not ((means > 0) & (means < 1)).all():
            raise InputError(
                "Without sd the outcome is 0/1, so mean and mean + effect must lie between 0 and "
                "1. For another outcome, give sd."
            )
        squares, min_bound = means, 1.0
    else:
        require_number("sd", sd, 1e-12, 1e12)
        squares = means**2 + sd**2
        min_bound = np.sqrt(squares.max())
    if bound is None:
        return _Outcome(means, squares, 1.0 if sd is None else np.nan)
    require_number("bound", bound, 0, 1e13)
    if bound < min_bound * (1 - 1e-12):
        raise InputError(f"This outcome reaches {min_bound:.4g} or more. Raise bound.")
    return _Outcome(means, squares, bound)


def _most_steps(n: int, growth: float) -> float:
    """Return the longest study whose effective sample size is still ample."""
    if n < AMPLE_ESS:
        return 0
    return np.floor(np.log(n / AMPLE_ESS) / np.log(growth)) if growth > 1 + 1e-12 else np.inf
