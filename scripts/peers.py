"""deepinc against cleverly or lmtp, on the same studies: RMSE, coverage and whole-process time.

deepinc installs neither: it takes cleverly 0.1.7 on PYTHONPATH, or an Rscript with lmtp 1.5.
Each study has 1,000 subjects, and each method two folds.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import policies
import yaml
from benchmark import measure
from common import parser, publish

import deepinc
from deepinc.simulation.scenarios import find_scenario

Options = dict[str, Any]
DELTAS, TIMED_DELTAS = [0.5, 1.0, 2.0], np.geomspace(0.25, 4, 30).round(4).tolist()
OURS = {"deepinc": "ensemble", "deepinc-sparse": "sparse"}
CLEVERLY: dict[str, Options] = {
    "cleverly-plain": {"learner": "plain"},
    "cleverly-one-lag": {"learner": "plain", "lags": 1},
    "cleverly-ridge": {"learner": "ridge"},
    "cleverly-boosting": {"learner": "boosting"},
}
LMTP = {f"lmtp-{name}": name for name in policies.LMTP}


def ours(table: pd.DataFrame, roles: Options, method: str, question: Options) -> pd.DataFrame:
    options: Options = {"learner": OURS[method], "folds": 2, "horizons": "last", "draws": 100}
    return deepinc.fit(table, **roles, **question, **options).tidy()


def our_seconds(table: Path, roles: Options, method: str, question: Options) -> float:
    with tempfile.TemporaryDirectory() as work:
        study = {"data": {"path": str(table), **roles}, "learner": OURS[method], "folds": 2}
        Path(file := f"{work}/s.yaml").write_text(yaml.safe_dump(study | question))
        return measure([sys.executable, "-m", "deepinc", "fit", file, f"hydra.run.dir={work}/r"])[0]


def scored(frames: list[pd.DataFrame], truth: Any) -> dict[str, float]:
    if not frames:
        return {}
    rows = pd.concat(frame.assign(truth=truth) for frame in frames)
    return {
        "rmse": np.sqrt(np.mean((rows["estimate"] - rows["truth"]) ** 2)),
        "coverage": rows["truth"].between(rows["conf_low"], rows["conf_high"]).mean(),
        "width": (rows["conf_high"] - rows["conf_low"]).mean(),
    }


def against_cleverly(options: Any, table: Path) -> Iterator[Options]:
    """Accuracy is over three deltas at the last time. Times are for 30 deltas."""
    from cleverly_curve import curve

    for name, steps in (text.split("/") for text in options.scenarios):
        scenario = replace(find_scenario(name), steps=int(steps))
        truth = scenario.truth(DELTAS, 300_000)[-1] if options.studies else None
        tables = [scenario.draw(1000, seed).table() for seed in range(options.studies)]
        roles = (world := scenario.draw(1000, 0)).roles()
        world.table().to_csv(table, index=False)
        for method in options.methods or [*OURS, *CLEVERLY]:
            frames = [
                ours(t, roles, method, {"deltas": DELTAS})
                if method in OURS
                else curve(t, roles, DELTAS, **CLEVERLY[method])
                for t in tables
            ]
            row: Options = {"scenario": name, "method": method, **scored(frames, truth)}
            for horizons in options.timed:
                question = {"deltas": TIMED_DELTAS, "horizons": horizons}
                if method in OURS:
                    row[horizons] = our_seconds(table, roles, method, question)
                    continue
                call = {"roles": roles, "jobs": options.jobs} | question | CLEVERLY[method]
                driver = str(Path(__file__).with_name("cleverly_curve.py"))
                row[horizons] = measure([sys.executable, driver, str(table), json.dumps(call)])[0]
            yield row


def against_lmtp(options: Any, table: Path) -> Iterator[Options]:
    """At the last time, which is all that one call of lmtp gives."""

    def theirs(seed: int, command: list[str]) -> pd.DataFrame:
        policies.NATURAL.table(1000, seed).to_csv(table, index=False)
        printed = subprocess.run(command, check=True, capture_output=True).stdout
        value, error = map(float, printed.split()[-2:])
        ends = {"conf_low": value - 1.96 * error, "conf_high": value + 1.96 * error}
        return pd.DataFrame([{"estimate": value, **ends}])

    for name, question in [*policies.QUESTIONS.items()][:3]:
        reading = {k: v for k, v in question.settings.items() if k in ("treated", "doses")}
        asked = {k: v for k, v in question.settings.items() if k not in reading}
        roles = policies.ROLES | reading
        for method in options.methods or [*OURS, *LMTP]:
            command = policies.with_lmtp(options.lmtp, table, name, 2, LMTP.get(method, "plain"))
            frames = [
                ours(policies.NATURAL.table(1000, seed), roles, method, asked)
                if method in OURS
                else theirs(seed, command)
                for seed in range(options.studies)
            ]
            row: Options = {"question": name, "method": method}
            row |= scored(frames, policies.truth(question, 10**6)[-1])
            if options.timed:
                policies.NATURAL.table(1000, 0).to_csv(table, index=False)
                row["last"] = (
                    our_seconds(table, roles, method, asked | {"horizons": "last"})
                    if method in OURS
                    else measure(command)[0]
                )
            yield row


def main() -> None:
    arguments = parser(__doc__, "peers")
    arguments.add_argument("--lmtp", type=Path, help="an Rscript: compare with lmtp instead")
    arguments.add_argument(
        "--scenarios", nargs="+", default=["clinic/10", "delayed/30"], help="NAME/STEPS"
    )
    arguments.add_argument("--methods", nargs="+", choices=[*OURS, *CLEVERLY, *LMTP])
    arguments.add_argument("--studies", type=int, default=20)
    arguments.add_argument("--timed", nargs="*", choices=["last", "all"], default=["last", "all"])
    arguments.add_argument("--jobs", type=int, default=1, help="cleverly's; deepinc has all cores")
    options, rows = arguments.parse_args(), []
    if options.quick:
        options.scenarios, options.studies, options.timed = ["clinic/2"], 1, []
    with tempfile.TemporaryDirectory() as work:
        for row in (against_lmtp if options.lmtp else against_cleverly)(
            options, Path(work, "t.csv")
        ):
            rows.append(row)
            print(row, flush=True)
    publish(pd.DataFrame(rows), options.out / "peers.csv")


if __name__ == "__main__":
    main()
