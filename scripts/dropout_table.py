"""Section 7.1 of the paper: integrated bias and RMSE of four estimators, and of the oracle.

Finished studies are kept, so a second run adds to the first.
"""

from __future__ import annotations

import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import parser, publish
from joblib import Parallel, delayed

import deepinc
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation import Gates, Grid, StepOutcomes, influence_values
from deepinc.runs.files import write_csv
from deepinc.simulation.scenarios import SCENARIOS, paper_propensity
from deepinc.simulation.world import World

DELTAS = np.geomspace(0.2, 3, 30)
ESTIMATORS = ("plugin", "ipw", "finishers", "efficient")
LAST = 3


def true_regression(panel: Panel, s: int, arm: float, rng: np.random.Generator) -> Array:
    """m_s(arm). The covariates are martingales, so only the last treatment is simulated."""
    x = panel.covariates[panel.present[:, s]]
    x1, x2, x3 = x[:, s].T[..., None]
    if s == LAST:
        return (1 + (x1 + x[:, s - 1, :1]) / 4 + arm * x3 + 0 * DELTAS)[:, None]
    rollouts = (16, len(x), 1)
    first, second, treated = x1, x2, np.full(rollouts, arm)
    for _ in range(s, LAST):
        pi = paper_propensity(first, second, treated)
        q = DELTAS * pi / (DELTAS * pi + 1 - pi)
        first, second = (
            first + rng.normal(size=rollouts),
            second * treated + rng.normal(size=rollouts),
        )
        treated = 1.0 * (rng.random(rollouts) < q)
    return (1 + x1 / 2 + x3 * q.mean(0))[:, None]


def oracle(world: World, panel: Panel) -> Array:
    order, rng = panel.ids.astype(int) - 1, np.random.default_rng(0)
    pi, omega = (
        np.column_stack([step[k] for step in world.chances])[order]
        for k in ("propensity", "retention")
    )
    gates = Gates(pi, omega, *np.ones((2, *pi.shape))).prepared(panel, 0.01)
    outcomes = (
        StepOutcomes(s, true_regression(panel, s, 0, rng), true_regression(panel, s, 1, rng))
        for s in range(LAST, -1, -1)
    )
    return influence_values(
        panel, Grid(np.array([LAST]), DELTAS), gates, outcomes, np.sqrt(panel.n)
    ).mean(0)[0]


def one_study(scenario: str, n: int, number: int, learner: str, path: Path) -> None:
    warnings.simplefilter("ignore", deepinc.DeepincWarning)
    world = SCENARIOS[scenario].draw(n, number)
    table, roles = world.table(), world.roles()
    panel = deepinc.check(table, **roles).panel
    shared: dict[str, Any] = {
        "deltas": DELTAS,
        "horizons": "last",
        "folds": 2,
        "draws": 100,
        "seed": number,
        "learner": learner,
    }
    frames = [
        pd.DataFrame({"estimator": "oracle", "delta": DELTAS, "estimate": oracle(world, panel)})
    ]
    for estimator in ESTIMATORS:
        rows = deepinc.fit(table, **roles, **shared, estimator=estimator).tidy()
        frames.append(rows[["delta", "estimate", "reliable"]].assign(estimator=estimator))
    lost = 1 - panel.observed[:, LAST].mean()
    write_csv(path, pd.concat(frames).assign(scenario=scenario, n=n, study=number, dropout=lost))


def summarise(rows: pd.DataFrame) -> pd.Series[float]:
    """The paper's integrated figures, with Monte Carlo errors from resampling the studies."""
    errors = rows.pivot(index="study", columns="delta", values="estimate").to_numpy() - 1
    again = errors[np.random.default_rng(0).integers(len(errors), size=(500, len(errors)))]
    root = np.sqrt(rows.name[0])
    return pd.Series(
        {
            "studies": len(errors),
            "dropout": rows["dropout"].mean(),
            "bias": np.abs(errors.mean(0)).mean(),
            "signed_bias": errors.mean(),
            "bias_mc_error": again.mean((1, 2)).std(),
            "rmse": root * np.sqrt((errors**2).mean(0)).mean(),
            "rmse_mc_error": root * np.sqrt((again**2).mean(1)).mean(1).std(),
            "reliable": rows["reliable"].astype(float).mean(),
        }
    )


def main() -> None:
    arguments = parser(__doc__, "dropout_table")
    arguments.add_argument("--studies", type=int, default=250, help="for each of the six settings")
    arguments.add_argument("--minutes", type=float, default=60, help="start no round after this")
    arguments.add_argument("--learner", default="ensemble", help="or neural, linear, forest, stack")
    options = arguments.parse_args()
    settings = list(product(("paper50", "paper28", "paper09"), (2500, 1000)))
    if options.quick:
        settings, options.studies, options.learner = [("paper28", 1000)], 8, "linear"
    folder, deadline = options.out / options.learner, time.monotonic() + 60 * options.minutes
    with Parallel(1 if options.quick else -1) as parallel:
        for number in range(options.studies):
            paths = {
                setting: folder / "studies" / f"{setting[0]}_{setting[1]}_{number}.csv"
                for setting in settings
            }
            todo = [
                setting
                for setting in sorted(paths, key=lambda s: -s[1])
                if not paths[setting].exists()
            ]
            parallel(
                delayed(one_study)(*setting, number, options.learner, paths[setting])
                for setting in todo
            )
            if time.monotonic() > deadline:
                break
    rows = pd.concat(map(pd.read_csv, sorted((folder / "studies").glob("*.csv"))))
    publish(
        rows.groupby(["n", "scenario", "estimator"]).apply(summarise).reset_index(),
        folder / "table.csv",
    )


if __name__ == "__main__":
    main()
