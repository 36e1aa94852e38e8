"""Times `deepinc fit` as whole processes, and the R tools on the same tables if paths are given.

Run it on an idle machine. Memory is the peak total over all of a run's processes.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import yaml
from common import parser, publish

from deepinc.simulation.scenarios import SCENARIOS

DELTAS = f"deltas={np.geomspace(0.25, 4, 30).round(4).tolist()}"
_PART = 50_000  # subjects simulated at once
SHORT = ["folds=2", "horizons=last"]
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
    "steps": [("clinic", 1000, steps, ["horizons=last"]) for steps in (20, 200)],
}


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
            time.sleep(0.2 if time.perf_counter() - start < 3 else 0.5)  # looking costs time too
        seconds = time.perf_counter() - start
        log.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{log.read()}")
        return seconds, peak / 1e9, log.read()


def time_case(
    case: tuple[str, int, int, list[str]], peers: dict[str, Path | None], work: Path
) -> dict[str, object]:
    name, n, steps, settings = case
    for part, start in enumerate(range(0, n, _PART)):
        world = replace(SCENARIOS[name], steps=steps).draw(min(_PART, n - start), part)
        table = world.table().round(3).eval(f"subject = subject + {start}")
        table.to_csv(work / "t.csv", index=False, header=not part, mode="a")
    (work / "s.yaml").write_text(yaml.safe_dump({"data": {"path": "t.csv", **world.roles()}}))
    del world, table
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


def main() -> None:
    arguments = parser(__doc__, "benchmark")
    arguments.add_argument(
        "--parts", nargs="+", choices=CASES, default=[k for k in CASES if k != "million"]
    )
    arguments.add_argument("--npcausal", type=Path, help="a clone of ehkennedy/npcausal")
    arguments.add_argument(
        "--authors", type=Path, help="a clone of kwangho-joshua-kim/Incremental-dropout"
    )
    options = arguments.parse_args()
    cases = [case for part in options.parts for case in CASES[part]]
    rows = []
    for case in [("paper28", 100, 4, ["learner=linear", "jobs=1"])] if options.quick else cases:
        with tempfile.TemporaryDirectory() as work:
            rows.append(time_case(case, vars(options), Path(work)))
        print(rows[-1], flush=True)
    publish(pd.DataFrame(rows), options.out / "timings.csv")


if __name__ == "__main__":
    main()
