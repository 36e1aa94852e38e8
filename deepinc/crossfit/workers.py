"""Runs tasks side by side, with a progress bar."""

from __future__ import annotations

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from deepinc.errors import InputError, require_number


def require_jobs(jobs: int) -> None:
    require_number("jobs", jobs, -1, 4096, whole=True)
    if jobs == 0:
        raise InputError("jobs cannot be 0. Give a number of processes, or -1 for all cores.")


def side_by_side(
    title: str, tasks: Sequence[Callable[[], Any]], jobs: int, environment: dict[str, str]
) -> Iterator[Any]:
    """The tasks' results, in order: no sum depends on which finishes first."""
    from joblib import Parallel, cpu_count, delayed  # slow to import, and a check needs none

    require_jobs(jobs)
    jobs = max(1, min(cpu_count() if jobs == -1 else jobs, len(tasks)))
    extra = (
        {"initializer": _start_worker, "initargs": (os.getpid(), environment)} if jobs > 1 else {}
    )
    parallel = Parallel(jobs, backend="loky", return_as="generator", batch_size=1, **extra)
    with _progress_bar(title) as bar, warnings.catch_warnings():
        # loky replaces a worker whose memory has grown, between tasks. Nothing is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        yield from bar.track(parallel(delayed(task)() for task in tasks), total=len(tasks))


def _progress_bar(title: str) -> Any:
    """Shown only at a terminal, and cleared when it is done."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        SpinnerColumn,
        TimeElapsedColumn,
    )

    console = Console(stderr=True)
    columns = SpinnerColumn(), title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def _start_worker(parent: int, environment: dict[str, str]) -> None:
    if os.getpid() != parent:
        os.environ.update(environment)
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A worker would otherwise train on after its parent was killed.

    os.getppid() would not show that on Windows, where it never changes.
    """
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
