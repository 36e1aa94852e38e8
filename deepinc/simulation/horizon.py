"""The paper's horizon analysis (section 6), as a tool for planning a study."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.errors import InputError, require_number
from deepinc.estimation.inference import AMPLE_ESS
from deepinc.settings import read_deltas

_LONGEST = 100_000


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
    sample size that a fit with this `memory` would have. See docs/paper.md.
    """
    require_number("n", n, 1, 10**12, whole=True)
    require_number("steps", steps, 1, _LONGEST, whole=True)
    require_number("rate", rate, 1e-6, 1 - 1e-6)
    require_number("memory", memory, 1, 1000, whole=True)
    means, squares, bound = _outcome(mean, sd, effect, bound)
    chances = np.array([1 - rate, rate])

    rows = []
    for delta in read_deltas(deltas):
        odds = np.array([min(1.0, 1 / delta) if delta else 1.0, min(delta, 1.0)])
        weights = odds / (chances @ odds)
        growth = chances @ weights**2
        arm = int(delta >= 1)  # the rule to compare with: always treat, or never
        p, centre, square = chances[arm], means[arm], squares[arm]
        # Both variances are multiplied by p^T, so that neither overflows.
        decay, rule = (growth * p) ** (steps - 1) * p, square - p**steps * centre**2
        incremental = (
            decay * (chances @ (weights**2 * squares))
            - p**steps * (chances @ (weights * means)) ** 2
        )
        with np.errstate(over="ignore"):
            second_moment = growth**steps
        horizons = np.arange(1, _LONGEST + 1)
        wins = (growth * p) ** horizons + 2 * p**horizons < square / bound**2
        t_min = horizons[wins.argmax()] if wins.any() else np.inf
        rows.append(
            {
                "delta": delta,
                "growth": growth,
                "weight_variance": second_moment - 1,
                "ess": n / second_moment,
                "supported": n / second_moment >= AMPLE_ESS,
                "most_steps": _most_steps(n, growth),
                "versus": ("never", "always")[arm],
                "variance_ratio": incremental / rule,
                "upper_bound": bound**2 * decay * growth / rule,
                "t_min": np.nan if np.isnan(bound) else t_min,
                "memory_ess": n / (growth * _faded_square(n, steps, memory, chances, weights))
                if steps > 2 * memory
                else n / second_moment,
            }
        )
    return pd.DataFrame(rows)


def _faded_square(n: int, steps: int, memory: int, chances: Array, weights: Array) -> float:
    """The mean square of the faded weight that enters the last step, from its law on a grid."""
    cap = np.sqrt(n)
    points = np.append(0, np.geomspace(1e-3, cap + 1, 2000))
    values: Array = np.ones(1)
    mass: Array = np.ones(1)
    for _ in range(min(steps - 1, 50 * memory, 2000)):  # by then the law has settled
        kept = np.minimum((1 - 1 / memory) * np.outer(values, weights).ravel(), cap)
        mass = np.outer(mass, chances).ravel()
        place = np.interp(kept + 1 - mass @ kept, points, np.arange(len(points)))
        lower = np.minimum(place.astype(int), len(points) - 2)
        shared = np.append(mass * (1 - place + lower), mass * (place - lower))
        values, mass = points, np.bincount(np.append(lower, lower + 1), shared, len(points))
    return float(mass @ values**2)


def _outcome(
    mean: float, sd: float | None, effect: float, bound: float | None
) -> tuple[Array, Array, float]:
    """Its mean and mean square in each arm, and its bound: NaN if that is not known."""
    require_number("mean", mean, -1e12, 1e12)
    require_number("effect", effect, -1e12, 1e12)
    means = np.array([mean, mean + effect], float)
    if sd is None:
        if not ((means > 0) & (means < 1)).all():
            raise InputError(
                "Without sd the outcome is 0/1, so mean and mean + effect must lie between 0 and "
                "1. For another outcome, give sd."
            )
        squares, least = means, 1.0
    else:
        require_number("sd", sd, 1e-12, 1e12)
        squares = means**2 + sd**2
        least = np.sqrt(squares.max())
    if bound is None:
        return means, squares, 1.0 if sd is None else np.nan
    require_number("bound", bound, 0, 1e13)
    if bound < least * (1 - 1e-12):
        raise InputError(f"This outcome reaches {least:.4g} or more. Raise bound.")
    return means, squares, bound


def _most_steps(n: int, growth: float) -> float:
    if n < AMPLE_ESS:
        return 0
    return np.floor(np.log(n / AMPLE_ESS) / np.log(growth)) if growth > 1 + 1e-12 else np.inf
