"""Writes everything that a finished run leaves in its folder."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any

import yaml

from deepinc.learners.protocol import State
from deepinc.pipeline.fold import LOSSES
from deepinc.pipeline.tables import asked
from deepinc.report.command import flatten, study_file
from deepinc.report.figures import all_figures, render
from deepinc.report.page import page
from deepinc.report.text import summary
from deepinc.result import View
from deepinc.runs.board import log_run
from deepinc.runs.files import atomic, write_csv, write_text
from deepinc.runs.folder import FAILURE, RunFolder
from deepinc.runs.storage import write_result


def write_run(view: View, path: Path) -> Path:
    folder, settings = RunFolder(path), view.settings
    folder.claim(view.study, settings, view.origin)
    if not folder.finished:
        write_result(view, folder)
    shutil.rmtree(path / "partial", ignore_errors=True)
    for draft in (*path.glob(".*.draft"), *path.glob("weights/.*.draft")):  # left by a kill
        draft.unlink(missing_ok=True)

    for name in ("estimates", "contrasts", "diagnostics"):
        write_csv(path / f"{name}.csv", asked(getattr(view.findings, name), settings))
    write_csv(path / "counts.csv", view.study.counts())
    write_text(
        path / "config.yaml", yaml.safe_dump(study_file(view), allow_unicode=True, sort_keys=False)
    )
    write_text(path / "summary.txt", f"{view.study}\n\n{summary(view)}\n")

    images = {
        name: save_figure(figure, path / "figures" / name) for name, figure in all_figures(view)
    }
    write_text(path / "report.html", page(view, images, folder.manifest()["versions"]))
    _write_board(
        view, folder, {name: images[name] for name in ("curve", "calibration") if name in images}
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


def _write_board(view: View, folder: RunFolder, images: dict[str, bytes]) -> None:
    for name, state in view.tables.fitted.states.items():
        if not name.startswith("resample") and not (folder.path / "tensorboard" / name).exists():
            _replay(state, folder, name)
    settings = {
        name: value if isinstance(value, int | float) else str(value)
        for name, value in flatten(view.settings.record()).items()
        if name != "deltas"
    }
    losses = dict(zip(view.scores["head"], view.scores["loss"], strict=True))
    # In a folder of its own, or HParams would take every fold's curves for metrics of the run.
    log_run(
        folder.path / "tensorboard" / "run",
        settings,
        {"loss": sum(losses.values()), **losses},
        images,
    )


def _replay(state: State, folder: RunFolder, name: str) -> None:
    with folder.monitor(name) as monitor:
        for key, points in state.items():
            for epoch, loss in points if key.startswith(LOSSES) else ():
                monitor(key.removeprefix(LOSSES), int(epoch), loss)
