"""The per-protocol risk difference when few start treatment, from one trial and from five.

The simulation is scenario 2 of Keogh, Gran, Seaman, Davies and Vansteelandt (2023), "Causal
inference in survival analysis using longitudinal observational data: sequential trials and marginal
structural models", Statistics in Medicine 42, 2191-2225.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import parser, publish
from joblib import Parallel, delayed
from scipy.special import expit

import deepinc
from deepinc.data.arrays import Array

YEARS = 5
STUDY: dict[str, Any] = {"id": "id", "start": "start", "stop": "stop", "every": 1, "until": YEARS}
STUDY |= {"treatment": "treated", "outcome": "died", "covariates": ["marker"]}
STUDY |= {"arms": [0, 1], "deltas": ["inf"], "draws": 200}


def years(
    rng: np.random.Generator, frailty: Array, marker: Array, first: Array, arm: int | None = None
) -> Iterator[dict[str, Array]]:
    """A row for each year from `first` on, for those alive. `arm` fixes the treatment."""
    n = len(frailty)
    treated, alive = np.full(n, arm == 1), np.ones(n, bool)
    for year in range(YEARS):
        if arm is None:
            treated = treated | (rng.random(n) < expit(-3 + 0.5 * marker))
        hazard = np.maximum(0.2 - 0.04 * treated + 0.015 * (marker + frailty), 1e-12)
        wait = rng.exponential(1 / hazard)
        row = {"id": np.arange(n), "start": np.full(n, year), "stop": year + np.minimum(wait, 1)}
        row |= {"treated": treated, "marker": marker, "died": wait < 1, "frailty": frailty}
        yield {name: values[alive] for name, values in row.items()}
        alive &= wait >= 1
        marker = rng.normal(0.8 * marker - treated + 0.1 * (first + year + 1) + frailty)


def cohort(n: int, rng: np.random.Generator) -> pd.DataFrame:
    frailty = rng.normal(0, 0.1, n)
    rows = years(rng, frailty, rng.normal(frailty), np.zeros(n))
    return pd.concat(map(pd.DataFrame, rows), ignore_index=True)


def truth(trials: int, n: int) -> Array:
    """The risk difference at each year, among all entries into the first so many trials."""
    rng = np.random.default_rng(10**6)
    rows = cohort(n, rng)
    new = ~rows.groupby("id")["treated"].shift(fill_value=False) & (rows["start"] < trials)
    frailty, marker, start = (rows.loc[new, k].to_numpy() for k in ("frailty", "marker", "start"))
    never, always = (
        np.cumsum([row["died"].sum() for row in years(rng, frailty, marker, start, arm)])
        for arm in (0, 1)
    )
    return (always - never) / len(start)


def one_study(seed: int, trials: int, true: Array, options: dict[str, Any]) -> pd.DataFrame:
    table = cohort(1000, np.random.default_rng(seed))
    design: dict[str, Any] = (
        {"trials": trials, "eligible": "not previous(treated)"} if trials > 1 else {}
    )
    with warnings.catch_warnings(action="ignore", category=deepinc.DeepincWarning):
        rows = deepinc.fit(table, **STUDY | design | options, seed=seed).contrast()
    covered = (rows["conf_low"] <= true) & (true <= rows["conf_high"])
    return rows.assign(study=seed, trials=trials, truth=true, covered=covered)


def main() -> None:
    arguments = parser(__doc__, "sequential_trials")
    arguments.add_argument("--studies", type=int, default=200)
    arguments.add_argument("--first", type=int, default=0, help="the first seed")
    arguments.add_argument("--trials", type=int, nargs="+", default=[1, YEARS])
    arguments.add_argument("--learner", default="ensemble")
    arguments.add_argument("--folds", type=int, default=5)
    arguments.add_argument("--jobs", type=int, default=1)
    given = arguments.parse_args()
    options, count, population = (
        {"learner": given.learner, "folds": given.folds},
        given.studies,
        10**6,
    )
    if given.quick:
        options, count, population = {"learner": "linear", "folds": 2}, 2, 10**4
    truths = {trials: truth(trials, population) for trials in given.trials}
    seeds = range(given.first, given.first + count)
    work = (delayed(one_study)(s, k, true, options) for k, true in truths.items() for s in seeds)
    rows = pd.concat(Parallel(given.jobs)(work)).eval("error = estimate - truth")
    table = rows.groupby(["trials", "time"], as_index=False).agg(
        truth=("truth", "mean"),
        bias=("error", "mean"),
        sd=("estimate", "std"),
        std_error=("std_error", "mean"),
        covered=("covered", "mean"),
        reliable=("reliable", "mean"),
    )
    publish(rows, given.out / "estimates.csv", table)


if __name__ == "__main__":
    main()
