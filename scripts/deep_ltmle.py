"""The risk had everyone always been treated, on the "simple" benchmark of Deep LTMLE.

The equations are those of the code in shirakawatoru/dltmle-icml-2024, and not of its paper.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from common import parser, publish
from joblib import Parallel, delayed
from scipy.special import expit

import deepinc
from deepinc.simulation import Scenario, World


def simple(world: World) -> None:
    w = world.normal()
    world.baseline, a = {"w": w}, np.zeros(world.n)
    for step in range(world.steps):
        x = 0.1 * w - 0.1 * a + world.normal()
        a = world.treat(expit(0.3 * (w + x) + 6.5 * a - 3.1 if step else x - 0.5 * w), x=x)
        event = world.coin(expit(0.2 * (w + x) + (-4 - 0.5 * a if step else -3 - 2 * a)))
        world.measure(event, ended=event)


def true_weights(world: World) -> np.ndarray:
    weights, alive = np.ones(world.n), np.ones(world.n, bool)
    for row, chances in zip(world.rows, world.chances, strict=True):
        weights *= np.where(alive, row["treated"] / chances["propensity"], 1)
        alive = row["ended"] == 0
    return weights


def one_study(steps: int, seed: int, settings: dict[str, Any]) -> dict[str, float]:
    world = Scenario(simple, steps).draw(1000, seed)
    settings = settings | {"deltas": [np.inf], "horizons": "last", "draws": 100, "seed": seed}
    row = deepinc.fit(world.table(), **world.roles(), **settings).tidy().iloc[0]
    weights, y = true_weights(world), world.rows[-1]["outcome"]
    weighted = {"ipw": np.mean(weights * y), "normalised_ipw": np.average(y, weights=weights)}
    return {"T": steps, "study": seed, **row.drop(["time", "delta"]), **weighted}


def main() -> None:
    arguments = parser(__doc__, "deep_ltmle")
    arguments.add_argument("--steps", type=int, nargs="+", default=[10, 20, 30])
    arguments.add_argument("--studies", type=int, default=200)
    arguments.add_argument("--learner", default="ensemble")
    arguments.add_argument("--folds", type=int, default=5)
    arguments.add_argument("--jobs", type=int, default=1)
    options = arguments.parse_args()
    if options.quick:
        options.steps, options.studies, options.learner, options.folds = [10], 2, "sparse", 2
    settings = {"learner": options.learner, "folds": options.folds}
    tasks = [(steps, seed) for steps in options.steps for seed in range(options.studies)]
    rows = pd.DataFrame(Parallel(options.jobs)(delayed(one_study)(*t, settings) for t in tasks))
    population = 20_000 if options.quick else 2_000_000
    truth = Scenario(simple, max(options.steps)).truth([np.inf], population)[rows["T"] - 1, 0]
    rows["covered"] = (rows["conf_low"] <= truth) & (truth <= rows["conf_high"])
    table = rows.assign(truth=truth, bias=rows["estimate"] - truth).groupby("T")
    table = table[["truth", "bias", "std_error", "covered", "reliable"]].mean()
    errors = rows[["estimate", "ipw", "normalised_ipw"]].sub(truth, axis=0)
    rmse = np.sqrt((errors**2).groupby(rows["T"]).mean()).add_prefix("rmse_")
    publish(rows, options.out / "studies.csv", table.join(rmse).reset_index())


if __name__ == "__main__":
    main()
