"""Fits one simulated table without dropout in deepinc and in npcausal::ipsi, beside its truth."""

from __future__ import annotations

import subprocess
from dataclasses import replace
from pathlib import Path

import pandas as pd
from common import parser, publish

import deepinc
from deepinc.runs.files import write_csv
from deepinc.simulation.scenarios import SCENARIOS

DELTAS = [0.25, 0.5, 1, 2, 4]


def main() -> None:
    arguments = parser(__doc__, "agreement")
    arguments.add_argument("--npcausal", type=Path, help="a clone of ehkennedy/npcausal")
    options = arguments.parse_args()
    scenario, n = replace(SCENARIOS["clinic"], steps=3), 200 if options.quick else 2000
    world = scenario.draw(n, 0)
    for chances in world.chances:
        chances["retention"] = 1.0
    write_csv(options.out / "table.csv", world.table())
    learner = "linear" if options.quick else "ensemble"
    result = deepinc.fit(
        options.out / "table.csv", **world.roles(), deltas=DELTAS, horizons="last", learner=learner
    )
    table = result.tidy()[["delta", "estimate", "std_error"]]
    table.insert(1, "truth", scenario.truth(DELTAS, 500 * n)[-1])
    if options.npcausal:
        files = [options.npcausal, options.out / "table.csv", options.out / "npcausal.csv"]
        driver = Path(__file__).with_name("ipsi_curve.R")
        subprocess.run(["Rscript", driver, *files, *map(str, DELTAS)], check=True)
        table = table.join(pd.read_csv(files[-1]).add_prefix("npcausal_"))
    publish(table, options.out / "agreement.csv")


if __name__ == "__main__":
    main()
