"""Writes everything that a finished run leaves in its folder."""

from __future__ import annotations

import shutil
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from threadpoolctl import threadpool_limits

from deepinc.descriptions import flatten
from deepinc.report.command import study_file
from deepinc.report.figures import all_figures, render
from deepinc.report.findings import Findings
from deepinc.report.page import page
from deepinc.report.summary import summary
from deepinc.results.record import Record
from deepinc.results.scores import out_of_fold_loss
from deepinc.runs.board import log_curves, log_run
from deepinc.runs.files import FAILURE, atomic, write_csv, write_text
from deepinc.runs.folder import RunFolder


def write_run(record: Record, path: Path, jobs: int = 1) -> Path:
    folder, settings = RunFolder(path), record.settings
    pooled = b"".join(part.estimate.tobytes() for part in record.pooled)
    folder.claim(record.study, settings, record.origin, sha256(pooled).hexdigest() * bool(pooled))
    if not folder.finished:
        folder.write(record)
    shutil.rmtree(path / "partial", ignore_errors=True)
    for draft in (*path.glob(".*.draft"), *path.glob("weights/.*.draft")):  # left by a kill
        draft.unlink(missing_ok=True)

    for name in ("estimates", "contrasts", "diagnostics"):
        write_csv(path / f"{name}.csv", record.labelled(getattr(record, name)))
    write_csv(path / "counts.csv", record.study.counts())
    write_text(
        path / "config.yaml",
        yaml.safe_dump(study_file(record), allow_unicode=True, sort_keys=False),
    )
    write_text(path / "summary.txt", f"{record.study.overview()}\n\n{summary(record)}\n")

    findings = Findings(record)
    with threadpool_limits(1):
        images = {
            name: save_figure(figure, path / "figures" / name)
            for name, figure in all_figures(findings)
        }
        for name, table in findings.tables.items():
            write_csv(path / "tables" / f"{name}.csv", table)
    write_text(path / "report.html", page(findings, images, folder.manifest()["versions"]))
    _write_board(
        record, folder, {name: images[name] for name in ("curve", "calibration") if name in images}
    )
    (path / FAILURE).unlink(missing_ok=True)
    return path


def save_figure(figure: Any, stem: Path) -> bytes:
    """Write a PDF and a PNG, and return the PNG."""
    for ending in ("pdf", "png"):
        content = render(figure, ending)
        with atomic(stem.with_suffix(f".{ending}")) as file:
            file.write(content)
    return content


def _write_board(record: Record, folder: RunFolder, images: dict[str, bytes]) -> None:
    board = folder.path / "tensorboard"
    for name, state in record.fitted.states.items():
        if "curves" in state and not name.startswith("resample") and not (board / name).exists():
            log_curves(board / name, flatten(state["curves"], joint="/"))
    settings = {
        name: value if isinstance(value, int | float) else str(value)
        for name, value in flatten(record.settings.record()).items()
        if name != "deltas" and not name.startswith("labels")
    }
    total = out_of_fold_loss(record.scores, record.settings)
    kind = "in_sample" if np.isnan(total) else "out_of_fold"
    losses = {f"{kind}/{head}": loss for head, loss in record.scores[["head", "loss"]].to_numpy()}
    losses |= {} if np.isnan(total) else {"out_of_fold/loss": total}
    # In a folder of its own, or HParams would take every fold's curves for metrics of the run.
    log_run(board / "run", settings, losses, images)
