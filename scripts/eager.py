"""Section 7.2 of the paper, on a SIMULATED trial of EAGeR's shape: the real data are not public."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd
from common import parser, publish
from numpy import inf

import deepinc
from deepinc.simulation.scenarios import SCENARIOS

# For each analysis: its settings, and the two deltas whose contrast it reports.
ANALYSES: dict[str, tuple[dict[str, Any], float, float]] = {
    "efficient": ({}, 2, 1),
    "sdr": ({"deltas": [0, 1]}, 1, 0),
    "gcomp": ({"deltas": [0, 1]}, 1, 0),
    "complete_case": ({}, inf, 0),
}


def analyse(
    outcome: str, n: int, population: int, options: dict[str, Any], out: Path | None
) -> list[dict[str, Any]]:
    scenario, name = SCENARIOS[f"eager_{outcome}"], f"simulated {outcome}"
    world = scenario.draw(n, 0)
    table, roles = world.table().rename(columns={"outcome": name}), world.roles()
    roles["outcome"] = name
    truth = dict(zip((0, 1, 2, inf), scenario.truth([0, 1, 2, inf], population)[-1], strict=True))
    found = []
    for estimator, (settings, delta, against) in ANALYSES.items():
        folder = out and out / f"simulated_{outcome}" / estimator
        result = deepinc.fit(
            table,
            **roles,
            **options,
            **settings,
            estimator=estimator,
            against=against,
            folder=folder,
        )
        rows, counts = result.contrast(), result.counts()
        row = rows[rows["delta"] == delta].iloc[-1]
        found.append(
            {"outcome": name, "estimator": estimator, "contrast": f"{delta:g} vs {against:g}"}
            | {"truth": truth[delta] - truth[against]}
            | row[["estimate", "std_error", "conf_low", "conf_high", "reliable"]].to_dict()
            | {"dropout": counts["leave_before_outcome"].sum() / n}
        )
    return found


def main() -> None:
    arguments = parser(__doc__, "eager")
    arguments.add_argument(
        "--resamples", type=int, default=50, help="for g-computation; the paper has 1000"
    )
    arguments.add_argument("--learner", default="ensemble", help="or sparse, which is far quicker")
    options = arguments.parse_args()
    settings: dict[str, Any] = {"folds": 2, "resamples": options.resamples, "jobs": -1}
    settings["learner"] = options.learner
    size, population, out, outcomes = 1228, 400_000, options.out, ["birth", "loss"]
    if options.quick:
        settings |= {
            "resamples": 10,
            "jobs": 1,
            "horizons": "last",
            "learner": "sparse",
        }
        size, population, out, outcomes = 120, 5000, None, ["birth"]
    rows = [
        row for outcome in outcomes for row in analyse(outcome, size, population, settings, out)
    ]
    publish(pd.DataFrame(rows), options.out / "simulated_trial.csv")


if __name__ == "__main__":
    main()
