"""The paper's horizon analysis (section 6), as a tool for planning a study."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from deepinc.errors import InputError, require_number
from deepinc.estimation.diagnostics import LOWEST_ESS
from deepinc.settings import read_deltas

_LONGEST = 100_000


def plan(
    n: int,
    steps: int,
    rate: float,
    deltas: Sequence[float] = (0.25, 0.5, 0.8, 1.25, 1.5, 2, 4),
    mean: float = 0.5,
    sd: float = 0.5,
    effect: float = 0.0,
    bound: float | None = None,
) -> pd.DataFrame:
    """Which deltas can n subjects support over this many steps? A row for each delta.

    Everyone is treated with the same chance, `rate`, at each step, and nobody leaves. The outcome
    has this `mean` and `sd`, plus `effect` if the last step is treated, and is at most `bound` in
    size. The defaults describe a 0/1 outcome with even chances. docs/paper.md explains the columns.
    """
    require_number("n", n, 1, 10**12, whole=True)
    require_number("steps", steps, 1, _LONGEST, whole=True)
    require_number("rate", rate, 1e-6, 1 - 1e-6)
    for name, value, low in (("mean", mean, -1e12), ("effect", effect, -1e12), ("sd", sd, 1e-12)):
        require_number(name, value, low, 1e12)
    means = np.array([mean, mean + effect])
    squares, chances = means**2 + sd**2, np.array([1 - rate, rate])
    bound = np.abs(means).max() + sd if bound is None else bound
    require_number("bound", bound, 0, 1e13)
    if bound**2 < squares.max() * (1 - 1e-12):
        raise InputError(
            f"An outcome with this mean and sd reaches {np.sqrt(squares.max()):.4g} or more. "
            "Raise bound."
        )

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
        rows.append(
            {
                "delta": delta,
                "growth": growth,
                "weight_variance": second_moment - 1,
                "ess": n / second_moment,
                "supported": n / second_moment >= LOWEST_ESS,
                "most_steps": _most_steps(n, growth),
                "versus": ("never", "always")[arm],
                "variance_ratio": incremental / rule,
                "upper_bound": bound**2 * decay * growth / rule,
                "t_min": horizons[wins.argmax()] if wins.any() else np.inf,
            }
        )
    return pd.DataFrame(rows)


def _most_steps(n: int, growth: float) -> float:
    if n < LOWEST_ESS:
        return 0
    return np.floor(np.log(n / LOWEST_ESS) / np.log(growth)) if growth > 1 + 1e-12 else np.inf
