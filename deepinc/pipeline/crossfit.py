"""Runs the folds, side by side if asked, and pools what they give."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, cpu_count, delayed
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

from deepinc.data.panel import Array, Panel
from deepinc.errors import InputError, require_number
from deepinc.estimation.estimators import complete_case
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import group_shares
from deepinc.estimation.predictions import Gates
from deepinc.learners.heads import GATES
from deepinc.learners.protocol import State
from deepinc.pipeline.design import Split, make_splits, members
from deepinc.pipeline.fold import FoldJob, Store, make_learner
from deepinc.pipeline.memory import release_memory
from deepinc.settings import Settings


@dataclass(frozen=True, eq=False)
class CrossFit:
    influence: Array  # (n, H, D), averaged over repeats
    replicates: Array  # (repeats or resamples, groups, H, D): the estimate from each
    predictions: dict[str, Array]  # the gates and "outcome", each (repeats, n, T)
    states: dict[str, State]

    def gates(self) -> list[Gates]:
        """One for each repeat."""
        return [
            Gates(*parts) for parts in zip(*(self.predictions[name] for name in GATES), strict=True)
        ]


def cross_fit(
    panel: Panel, grid: Grid, settings: Settings, jobs: int, store: Store, states: dict[str, State]
) -> CrossFit:
    """`states` holds the folds that are trained already."""
    splits, shares = make_splits(panel, settings), group_shares(panel, members(panel))
    shape = (len(grid.horizons), len(grid.deltas))
    if not splits:
        return CrossFit(complete_case(panel, grid), np.zeros((1, 1, *shape)), {}, {})
    release_memory(panel)
    influence = np.zeros((panel.n, *shape))
    means = np.zeros((settings.repeats, len(shares), *shape))
    predictions = {
        name: np.zeros((settings.repeats, *panel.present.shape)) for name in (*GATES, "outcome")
    }
    resampled, learned = [], {}
    job = FoldJob(panel, grid, settings, make_learner(settings), store)
    for split, state, output in _run(job, splits, states, jobs):
        learned[split.name] = state
        output = output or store.get("partial", split.name) or {}
        if split.resample:
            resampled.append(output["means"])
            continue
        for h in range(shape[0]):  # a horizon at a time, to spare memory
            influence[split.test, h] += output["influence"][:, h] / settings.repeats
        means[split.repeat] += np.tensordot(shares[:, split.test], output["influence"], 1)
        for name, values in predictions.items():
            values[split.repeat, split.test] = output[name]
        output.clear()  # or it would stay in memory while the next fold runs
        release_memory(panel)
    return CrossFit(influence, np.array(resampled) if resampled else means, predictions, learned)


def count_jobs(jobs: int) -> int:
    require_number("jobs", jobs, -1, 4096, whole=True)
    if jobs == 0:
        raise InputError("jobs cannot be 0. Give a number of processes, or -1 for all cores.")
    return cpu_count() if jobs == -1 else jobs


def progress_bar(title: str) -> Progress:
    """Shown only at a terminal, and cleared when it is done."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def workers(jobs: int) -> Parallel:
    """Yields results in order, so that sums do not depend on which process finishes first."""
    extra = {"initializer": _end_with, "initargs": (os.getpid(),)} if jobs > 1 else {}
    return Parallel(jobs, backend="loky", return_as="generator", batch_size=1, **extra)


def _end_with(parent: int) -> None:
    """A worker would otherwise train on after its parent was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.getpid() != parent and os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


def _run(
    job: FoldJob, splits: list[Split], states: dict[str, State], jobs: int
) -> Iterator[tuple[Split, State, State]]:
    work = (delayed(job)(split, states.get(split.name)) for split in splits)
    with progress_bar("Fitting folds") as bar:
        yield from bar.track(workers(min(count_jobs(jobs), len(splits)))(work), total=len(splits))
