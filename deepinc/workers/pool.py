"""Runs tasks side by side, with a progress bar."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

from deepinc.errors import InputError, RunError, require_number
from deepinc.workers import cluster, forked
from deepinc.workers.process import start_worker


def require_jobs(jobs: int) -> None:
    """Refuses a `jobs` that is neither a number of processes nor -1."""
    require_number("jobs", jobs, -1, 4096, whole=True)
    if jobs == 0:
        raise InputError("jobs cannot be 0. Give a number of processes, or -1 for all cores.")


def _callers_jobs() -> int:
    """The n_jobs of the caller's joblib.parallel_config. A joblib worker starts none of its own."""
    from joblib.parallel import get_active_backend

    backend, jobs = get_active_backend()
    return 1 if backend.nesting_level or not isinstance(jobs, int) else jobs


def worker_count(jobs: int, tasks: int) -> int:
    """How many processes to start: as `jobs` asks, but no more than there are tasks."""
    from joblib import cpu_count

    jobs = _callers_jobs() if jobs == 1 else jobs
    return max(1, min(cpu_count() + 1 + jobs if jobs < 0 else jobs, tasks))


def even_jobs(jobs: int, tasks: int) -> int:
    """`jobs`; or, for all cores, a few more workers, so that no last task runs alone.

    Five equal tasks take three rounds on two workers. Three workers that share those two cores
    need two and a half. Only a forked worker starts quickly enough for that to pay.
    """
    if jobs != -1 or not forked.possible():
        return jobs
    full_rounds = tasks // worker_count(jobs, tasks)
    return math.ceil(tasks / full_rounds)


def side_by_side(
    title: str,
    tasks: Sequence[Callable[[], Any]],
    jobs: int,
    environment: dict[str, str],
    imports: Sequence[str] | None = None,
) -> Iterator[Any]:
    """The tasks' results, in order: no sum depends on which finishes first.

    Workers may be forked if `imports` lists the slow modules that they need.
    """
    require_jobs(jobs)
    try:
        with _started(tasks, jobs, environment, imports) as results, _progress_bar(title) as bar:
            yield from bar.track(results, total=len(tasks))
    except BrokenExecutor:
        raise RunError(
            "A worker process was killed, which most often means that memory ran out. Run again "
            "with fewer jobs, as in jobs=1; a run folder keeps the finished work."
        ) from None


@contextmanager
def _started(
    tasks: Sequence[Callable[[], Any]],
    jobs: int,
    environment: dict[str, str],
    imports: Sequence[str] | None,
) -> Iterator[Iterator[Any]]:
    """Starts the tasks on a cluster, in forked workers or through joblib; gives their results."""
    from joblib import Parallel, delayed  # slow to import, and a check needs none

    if cluster.on_a_cluster():
        with cluster.results(tasks) as results:
            yield results
        return
    jobs = worker_count(jobs, len(tasks))
    options: dict[str, Any] = {"n_jobs": jobs, "backend": "loky"}
    if jobs == 1:
        forked.allow(False)  # the work may leave threads or CUDA behind
    elif imports is not None and forked.possible():
        with forked.results(tasks, jobs, environment, imports) as results:
            yield results
        return
    else:
        options |= {"initializer": start_worker, "initargs": (os.getpid(), environment)}
    with warnings.catch_warnings():
        # loky replaces a worker whose memory has grown, between tasks. Nothing is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        parallel = Parallel(return_as="generator", batch_size=1, **options)
        yield parallel(delayed(task)() for task in tasks)


def _progress_bar(title: str) -> Any:
    """A bar that is shown only at a terminal, and cleared when it is done."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        SpinnerColumn,
        TimeElapsedColumn,
    )

    console = Console(stderr=True)
    console.quiet = not console.is_terminal  # older versions end even a hidden bar with a newline
    columns = SpinnerColumn(), title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
