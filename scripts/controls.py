"""How often the test of negative controls fails, and how often one band holds two outcomes.

The drug prevents one outcome and causes the other. In the second design it also prevents death,
which competes with everything; in the third, frailty is left out, and so confounds.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import parser, publish
from joblib import Parallel, delayed
from scipy.special import expit

import deepinc
from deepinc.data.arrays import Array

STEPS, DELTAS, OUTCOMES = 4, (0.5, 1.0, 2.0), ("stroke", "bleed")
DESIGNS = {
    "sound": (False, True),
    "the drug prevents death": (True, True),
    "confounded": (False, False),
}


def visits(n: int, seed: int, deaths: bool, controls: int, delta: float = 1.0) -> pd.DataFrame:
    """Each outcome stays 1 once it has happened. A study's subjects leave, but not the truth's."""
    rng, frames = np.random.default_rng(seed), []
    age, frail = rng.normal(size=n), rng.random(n) < 0.3
    drug, stroke, bleed = np.zeros((3, n), bool)
    ills, here = np.zeros((controls, n), bool), np.ones(n, bool)
    for step in range(1, STEPS + 1):
        drug = rng.random(n) < expit(
            np.log(delta) - 1.5 + 2 * drug + 1.5 * stroke - 2 * bleed + 1.2 * frail
        )
        died = deaths & (rng.random(n) < expit(-2.6 - 1.2 * drug + 0.9 * frail + 0.4 * age))
        bleed = bleed | (
            ~died & (rng.random(n) < expit(-3.6 + 0.8 * drug + 1.2 * stroke + 0.7 * frail))
        )
        stroke = stroke | (~died & (rng.random(n) < expit(-3 - 0.6 * drug + 0.4 * age + frail)))
        ills = ills | (~died & (rng.random(ills.shape) < 0.015 * (1 + 2 * frail)))
        row = {"id": np.arange(n), "visit": step, "age": age, "frail": frail, "drug": drug}
        row |= {"stroke": stroke, "bleed": bleed, "died": died}
        frames.append(pd.DataFrame(row | {f"ill_{k}": ill for k, ill in enumerate(ills)})[here])
        here = (
            here
            & ~died
            & ((rng.random(n) < expit(3.2 - 0.8 * frail - 0.8 * bleed)) | (controls == 0))
        )
    return pd.concat(frames, ignore_index=True)


def truth(deaths: bool, n: int) -> Array:
    """Each outcome's risk at each visit and delta, in the order of `tidy`."""
    risks = np.empty((len(OUTCOMES), STEPS, len(DELTAS)))
    for d, delta in enumerate(DELTAS):
        rows = visits(n, 10**6, deaths, 0, delta)
        for k, outcome in enumerate(OUTCOMES):
            first = rows[rows[outcome]].groupby("id")["visit"].min()
            risks[k, :, d] = np.bincount(first, minlength=STEPS + 1)[1:].cumsum() / n
    return risks.ravel()


def roles(controls: int) -> dict[str, Any]:
    named: dict[str, Any] = {"id": "id", "time": "visit", "treatment": "drug", "ended": "died"}
    named |= {"outcome": OUTCOMES, "controls": [f"ill_{k}" for k in range(controls)]}
    return named | {"baseline": ["age", "frail"]}


def one_study(design: str, seed: int, true: Array, n: int, learner: str) -> dict[str, Any]:
    deaths, adjusted = DESIGNS[design]
    options: dict[str, Any] = roles(10) | ({} if adjusted else {"baseline": ["age"]})
    options |= {"deltas": DELTAS, "learner": learner, "folds": 2, "draws": 2000, "seed": seed}
    with warnings.catch_warnings(action="ignore", category=deepinc.DeepincWarning):
        result = deepinc.fit(visits(n, seed, deaths, 10), **options)
    rows = result.tidy()
    return {
        "design": design,
        "study": seed,
        "test_fails": result.controls()["p_value"].iloc[-1] < 0.01,
        "band_holds": ((rows["band_low"] <= true) & (true <= rows["band_high"])).all(),
    }


def main() -> None:
    arguments = parser(__doc__, "controls")
    arguments.add_argument("--studies", type=int, default=100, help="of each design")
    arguments.add_argument("--first", type=int, default=0, help="the first seed")
    arguments.add_argument("--designs", nargs="+", choices=DESIGNS, default=[*DESIGNS])
    arguments.add_argument("--learner", default="sparse")
    arguments.add_argument("--jobs", type=int, default=1)
    given = arguments.parse_args()
    count, n, population = (1, 1000, 10**4) if given.quick else (given.studies, 3000, 2 * 10**6)
    truths = {design: truth(DESIGNS[design][0], population) for design in given.designs}
    work = (
        delayed(one_study)(design, seed, true, n, given.learner)
        for design, true in truths.items()
        for seed in range(given.first, given.first + count)
    )
    studies = pd.DataFrame(Parallel(given.jobs)(work))
    table = studies.groupby("design", sort=False, as_index=False).agg(
        studies=("study", "size"),
        test_fails=("test_fails", "sum"),
        band_holds=("band_holds", "sum"),
    )
    publish(studies, given.out / "studies.csv", table)


if __name__ == "__main__":
    main()
