"""Writes everything that a finished run leaves in its folder."""

from __future__ import annotations

import shutil
from collections import ChainMap
from collections.abc import Callable
from functools import partial
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

from deepinc.report.command import study_file
from deepinc.report.contents import Contents
from deepinc.report.page import page
from deepinc.report.summary import summary
from deepinc.results.findings import finding_table, without_small_groups
from deepinc.results.record import Record
from deepinc.results.scores import out_of_fold_loss
from deepinc.runs.board import hyperparameters, log_curves, log_run
from deepinc.runs.files import FAILURE, atomic, write_csv, write_text
from deepinc.runs.folder import RunFolder
from deepinc.workers.cluster import on_a_cluster
from deepinc.workers.pool import side_by_side, worker_count


def write_run(record: Record, folder: RunFolder, jobs: int | None = None) -> Path:
    """Save a record with its tables, figures and report, and return the folder's path.

    Give `jobs` if that many workers have just run its folds, and so can draw its figures.
    """
    with folder.locked():
        return _write_run(record, folder, jobs)


def _write_run(record: Record, folder: RunFolder, jobs: int | None) -> Path:
    path, settings = folder.path, record.settings
    pooled = b"".join(part.estimate.tobytes() for part in record.pooled)
    study = record.study.shared or record.study
    folder.claim(study, settings, record.origin, sha256(pooled).hexdigest() if pooled else "")
    if not folder.finished:
        folder.write(record)
    shutil.rmtree(path / "partial", ignore_errors=True)
    for draft in (*path.glob(".*.draft"), *path.glob("weights/.*.draft")):  # left by a kill
        draft.unlink(missing_ok=True)

    tables: dict[str, Callable[[Record], pd.DataFrame]] = {
        "estimates": lambda outcome: outcome.labelled(outcome.estimates),
        "contrasts": lambda outcome: outcome.shown(outcome.contrasts),
        "diagnostics": lambda outcome: outcome.labelled(outcome.diagnostics),
        "counts": lambda outcome: outcome.study.counts(),
    }
    for name, of_outcome in tables.items():
        write_csv(path / f"{name}.csv", record.by_outcome(of_outcome))
    write_text(
        path / "config.yaml",
        yaml.safe_dump(study_file(record), allow_unicode=True, sort_keys=False),
    )
    write_csv(path / "tables" / "findings.csv", finding_table(record))
    shareable = without_small_groups(record)
    write_text(path / "summary.txt", f"{study.overview()}\n\n{summary(shareable)}\n")

    contents = Contents(shareable)
    with threadpool_limits(1):
        for name, table in contents.tables.items():
            write_csv(path / "tables" / f"{name}.csv", table)
    images = _render_figures(contents, jobs)
    for name, files in images.items():
        save_figure(files, path / "figures" / name)
    write_text(path / "report.html", page(contents, images, folder.manifest()["versions"]))
    _write_board(
        record,
        folder,
        {name: images[name]["png"] for name in ("curve", "calibration") if name in images},
    )
    (path / FAILURE).unlink(missing_ok=True)
    return path


# Past this many numbers, sending a record to the workers costs more than it saves.
MAX_NUMBERS_SENT = 10_000_000


def _render_figures(contents: Contents, jobs: int | None) -> dict[str, dict[str, bytes]]:
    """Return the files of every figure, drawn by the workers if that is quicker."""
    record = contents.record
    large = record.fitted.influence.size + record.panel.covariates.size > MAX_NUMBERS_SENT
    in_this_process = jobs is None or large or on_a_cluster()
    if in_this_process or (count := worker_count(jobs or 1, len(record.fitted.states))) == 1:
        return _render(contents, slice(None))
    tasks = [partial(_render, contents, slice(k, None, count)) for k in range(count)]
    environment = record.settings.chosen_learner().worker_environment()
    return dict(ChainMap(*side_by_side("Drawing figures", tasks, count, environment, ())))


def _render(contents: Contents, which: slice) -> dict[str, dict[str, bytes]]:
    from deepinc.report.figures import all_figures, render  # matplotlib is slow to import

    with threadpool_limits(1):
        return {name: render(draw()) for name, draw in [*all_figures(contents).items()][which]}


def save_figure(files: dict[str, bytes], stem: Path) -> None:
    """Write a rendered figure beside `stem`, with one file for each extension."""
    for ending, content in files.items():
        with atomic(stem.with_suffix(f".{ending}")) as file:
            file.write(content)


def _write_board(record: Record, folder: RunFolder, images: dict[str, bytes]) -> None:
    """Write the run's entry for TensorBoard, and any training curves that it lacks."""
    board = folder.board
    for name, state in record.fitted.states.items():
        if "curves" in state and not name.startswith("resample") and not (board / name).exists():
            log_curves(board / name, state["curves"])
    settings = hyperparameters(record.settings, folder.swept)
    settings["data.hash"] = folder.manifest()["data"][:8]
    total = out_of_fold_loss(record.scores, record.settings)
    kind, scores = "in_sample" if np.isnan(total) else "out_of_fold", record.scores
    scalars = {} if np.isnan(total) else {"out_of_fold/loss": total}
    for row in scores.to_dict("records"):
        scalars[f"{kind}/{row['head']}"] = row["loss"]
        for column in scores.filter(like="_weight").dropna(axis=1, how="all"):
            if not np.isnan(row[column]):
                scalars[f"weight/{row['head']}/{str(column).removesuffix('_weight')}"] = row[column]
    # In a folder of its own, or HParams would take every fold's curves for metrics of the run.
    log_run(board / "run", folder.path, settings, scalars, images)
