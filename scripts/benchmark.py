"""Times `deepinc fit` as whole processes, and the R tools on the same tables if paths are given.

Run it on an idle machine. Memory is the peak total over all of a run's processes.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import controls
import health_records
import numpy as np
import pandas as pd
import psutil
import yaml
from common import parser, publish
from health_records import write_records, write_spells
from scipy.special import expit

from deepinc.simulation.scenarios import SCENARIOS, coded
from deepinc.simulation.world import Scenario

DELTAS = f"deltas={np.geomspace(0.25, 4, 30).round(4).tolist()}"
_PART = 50_000  # subjects simulated at once
SHORT = ["folds=2", "horizons=last"]
STORIES = SCENARIOS | {"coded_20000": Scenario(partial(coded, vocabulary=20_000), 20)}
Row = dict[str, object]
# scenario, n, T, settings
CASES: dict[str, list[tuple[str, int, int, list[str]]]] = {
    "peers": [
        (name, n, steps, settings)
        for name, n, steps in (
            ("paper28", 1000, 4),
            ("clinic", 1000, 10),
            ("eager_birth", 1228, 89),
        )
        for settings in (SHORT, ["folds=2"])
    ],
    "default": [("eager_birth", 1228, 89, [])],
    "subjects": [("clinic", n, 30, []) for n in (10_000, 100_000)],
    "million": [("clinic", n, 30, ["horizons=last"]) for n in (100_000, 1_000_000)],
    "codes": [("coded_20000", 100_000, 20, ["horizons=last"])],
    "steps": [("clinic", 1000, steps, ["horizons=last"]) for steps in (20, 200)],
}


# Tables that are only read and cut into steps: their kind and their rows.
CUTS = [
    ("start-stop rows", 1_000_000),
    *(("Parquet tables", rows) for rows in (2_000_000, 20_000_000)),
    *((kind, 20_000_000) for kind in ("CSV tables", "MEDS")),
]


def _memory(process: psutil.Process) -> int:
    """Linux can count the pages that processes share, such as torch's code, only once."""
    found = process.memory_full_info() if psutil.LINUX else process.memory_info()
    return getattr(found, "pss", found.rss)


def measure(command: list[str]) -> tuple[float, float, str]:
    """Seconds, peak GB and what the command printed."""
    with tempfile.TemporaryFile("w+") as log:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(_memory(p) for p in (process, *process.children(True))))
            with suppress(psutil.TimeoutExpired):  # unlike a sleep, this ends with the process
                process.wait(0.5)
        seconds = time.perf_counter() - start
        log.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{log.read()}")
        return seconds, peak / 1e9, log.read()


def write_study(name: str, n: int, steps: int, work: Path) -> None:
    """A simulated table as t.csv, and its study file as s.yaml."""
    for part, start in enumerate(range(0, n, _PART)):
        world = replace(STORIES[name], steps=steps).draw(min(_PART, n - start), part)
        table = world.table().round(3).eval(f"subject = subject + {start}")
        table.to_csv(work / "t.csv", index=False, header=not part, mode="a")
    (work / "s.yaml").write_text(yaml.safe_dump({"data": {"path": "t.csv", **world.roles()}}))


def time_pretraining(n: int, work: Path) -> list[Row]:
    write_study("coded_20000", n, 20, work)
    command = [sys.executable, "-m", "deepinc", "pretrain", str(work / "s.yaml")]
    seconds, memory, _ = measure([*command, f"hydra.run.dir={work / 'run'}"])
    return [{"n": n, "T": 20, "seconds": seconds, "GB": memory}]


def time_fit(table: pd.DataFrame, data: dict[str, object], work: Path, *words: str) -> Row:
    """Seconds and GB for one fit of a table, and whether its entries into trials were sampled."""
    table.to_parquet(work / "t.parquet")
    (work / "s.yaml").write_text(yaml.safe_dump({"data": {"path": "t.parquet", **data}}))
    run = tempfile.mkdtemp(dir=work)
    fit = [sys.executable, "-m", "deepinc", "fit", str(work / "s.yaml"), f"hydra.run.dir={run}"]
    seconds, memory, printed = measure([*fit, *words])
    return {"seconds": seconds, "GB": memory, "sampled": "too many to hold" in printed}


def time_trials(n: int, work: Path) -> list[Row]:
    """24 sequential trials of 12 months, in which about 1% start treatment each month."""
    rng, rows = np.random.default_rng(0), []
    age, marker = rng.normal(size=(2, n))
    treated, alive = np.zeros(n, bool), np.ones(n, bool)
    for month in range(1, 36):
        marker = 0.9 * marker - 0.1 * treated + rng.normal(0, 0.4, n)
        treated = np.where(treated, 0.97, expit(-4.8 + 0.6 * marker)) > rng.random(n)
        died = rng.random(n) < expit(-5.3 + 0.5 * marker + 0.5 * age - 0.4 * treated)
        row = {"id": np.arange(n), "month": month, "age": age, "marker": marker}
        rows.append(pd.DataFrame(row | {"treated": treated, "died": died})[alive])
        alive &= ~died & (rng.random(n) < 0.995)
    table = pd.concat(rows, ignore_index=True)
    data: Row = {"id": "id", "time": "month", "treatment": "treated", "outcome": "died", "event": 1}
    data |= {"covariates": ["marker"], "baseline": ["age"], "until": 12, "trials": 24}
    data["eligible"] = "not previous(treated)"
    return [{"n": n, **time_fit(table, data, work, "arms=[0,1]", "deltas=[1,inf]")}]


def time_outcomes(n: int, work: Path) -> list[Row]:
    """One outcome, and then two outcomes with 20 negative controls, in the same table."""
    table, whole = controls.visits(n, 0, True, 20), controls.roles(20)
    designs = {"one outcome": whole | {"outcome": "stroke", "controls": []}}
    designs["two outcomes and 20 controls"] = whole | {"outcome": [*controls.OUTCOMES]}
    return [{"design": k, "n": n, **time_fit(table, data, work)} for k, data in designs.items()]


def time_case(
    case: tuple[str, int, int, list[str]], peers: dict[str, Path | None], work: Path
) -> Row:
    name, n, steps, settings = case
    write_study(name, n, steps, work)
    fit = [sys.executable, "-m", "deepinc", "fit", str(work / "s.yaml"), DELTAS, *settings]
    seconds, memory, _ = measure([*fit, f"hydra.run.dir={work / 'run'}"])
    row = {
        "scenario": name,
        "n": n,
        "T": steps,
        "settings": " ".join(settings),
        "seconds": seconds,
        "GB": memory,
    }
    peer = "authors" if name.startswith("eager") else "npcausal"
    if settings == SHORT and peers[peer]:
        driver = Path(__file__).with_name("time_peer.R")
        theirs, _, printed = measure(
            ["Rscript", str(driver), peer, str(peers[peer]), str(work / "t.csv")]
        )
        if peer == "authors":  # the whole run takes hours, so one fold's first delta is scaled up
            gates, one_delta = map(float, printed.split()[-2:])
            print(
                f"The authors' code: {gates:.0f} s a fold, and {one_delta:.0f} s a fold for each "
                "delta"
            )
            theirs = 2 * (gates + 30 * one_delta)
        row |= {"peer": peer, "peer_seconds": theirs, "times_faster": theirs / seconds}
    return row


def time_cut(kind: str, n: int, rows: int, work: Path) -> Row:
    data = (
        write_spells(work, n) if kind == "start-stop rows" else write_records(work, n, rows, kind)
    )
    (work / "s.yaml").write_text(yaml.safe_dump(data))
    _, memory, printed = measure([sys.executable, health_records.__file__, str(work)])
    names = ("seconds", "cpu_seconds", "n", "T", "columns")
    found = dict(zip(names, map(json.loads, printed.splitlines()[-1].split()), strict=True))
    return {"table": kind, "rows": rows, **found, "GB": memory}


def main() -> None:
    arguments = parser(__doc__, "benchmark")
    studies = {"pretraining": (time_pretraining, 200_000), "trials": (time_trials, 100_000)}
    studies["outcomes"] = (time_outcomes, 10_000)
    parts = [*CASES, *studies, "cutting"]
    arguments.add_argument(
        "--parts", nargs="+", choices=parts, default=[k for k in parts if k != "million"]
    )
    arguments.add_argument("--npcausal", type=Path, help="a clone of ehkennedy/npcausal")
    arguments.add_argument(
        "--authors", type=Path, help="a clone of kwangho-joshua-kim/Incremental-dropout"
    )
    options = arguments.parse_args()
    cases = [case for part in options.parts for case in CASES.get(part, ())]
    rows = []
    for case in [("paper28", 100, 4, ["learner=linear", "jobs=1"])] if options.quick else cases:
        with tempfile.TemporaryDirectory() as work:
            rows.append(time_case(case, vars(options), Path(work)))
        print(rows[-1], flush=True)
    if rows:
        publish(pd.DataFrame(rows), options.out / "timings.csv")
    for part, (timed, n) in studies.items():
        if part in options.parts and not options.quick:
            with tempfile.TemporaryDirectory() as work:
                publish(pd.DataFrame(timed(n, Path(work))), options.out / f"{part}.csv")
    if "cutting" in options.parts:
        rows, n = [], 500 if options.quick else 100_000
        for kind, size in CUTS[-1:] if options.quick else CUTS:
            with tempfile.TemporaryDirectory() as work:
                rows.append(time_cut(kind, n, size * n // 100_000, Path(work)))
            print(rows[-1], flush=True)
        publish(pd.DataFrame(rows), options.out / "cutting.csv")


if __name__ == "__main__":
    main()
