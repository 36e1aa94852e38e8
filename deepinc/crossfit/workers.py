"""Runs tasks side by side, with a progress bar."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from deepinc.crossfit import head_start
from deepinc.crossfit.lifetime import end_with
from deepinc.crossfit.memory import collect_rarely
from deepinc.data.io.request import optional
from deepinc.errors import InputError, require_number


def require_jobs(jobs: int) -> None:
    require_number("jobs", jobs, -1, 4096, whole=True)
    if jobs == 0:
        raise InputError("jobs cannot be 0. Give a number of processes, or -1 for all cores.")


def on_a_cluster() -> bool:
    """The caller's joblib.parallel_config names a backend, such as Dask's, on other machines.

    joblib's own backends all give way to processes: threads would share torch's random state.
    """
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]).__module__ != "joblib._parallel_backends"


def _callers_jobs() -> int:
    """The n_jobs of the caller's joblib.parallel_config. A joblib worker starts none of its own."""
    from joblib.parallel import get_active_backend

    backend, jobs = get_active_backend()
    return 1 if backend.nesting_level or not isinstance(jobs, int) else jobs


@contextmanager
def dask_cluster(scheduler: str | None) -> Iterator[None]:
    """Send the folds to the Dask scheduler at this address, if there is one."""
    if scheduler is None:
        yield
        return
    from joblib import parallel_config

    try:
        client = optional("distributed", "dask").Client(str(scheduler), timeout=10)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give its address, as in "
            "scheduler=tcp://HOST:8786, or leave scheduler out to use this machine."
        ) from None
    with client, parallel_config(backend="dask"):
        yield


def worker_count(jobs: int, tasks: int) -> int:
    from joblib import cpu_count

    jobs = _callers_jobs() if jobs == 1 else jobs
    return max(1, min(cpu_count() + 1 + jobs if jobs < 0 else jobs, tasks))


def side_by_side(
    title: str, tasks: Sequence[Callable[[], Any]], jobs: int, environment: dict[str, str]
) -> Iterator[Any]:
    """The tasks' results, in order: no sum depends on which finishes first."""
    require_jobs(jobs)
    with _progress_bar(title) as bar, warnings.catch_warnings():
        # loky replaces a worker whose memory has grown, between tasks. Nothing is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        yield from bar.track(_results(tasks, jobs, environment), total=len(tasks))


def _results(
    tasks: Sequence[Callable[[], Any]], jobs: int, environment: dict[str, str]
) -> Iterator[Any]:
    from joblib import Parallel, delayed  # slow to import, and a check needs none

    done = 0
    options: dict[str, Any] = {"n_jobs": -1}
    if not on_a_cluster():
        jobs = worker_count(jobs, len(tasks))
        options = {"n_jobs": jobs, "backend": "loky"}
        if jobs > 1:
            options |= {"initializer": _start_worker, "initargs": (os.getpid(), environment)}
            for found in head_start.results(tasks, jobs):
                done += 1
                yield found
    if done < len(tasks):
        parallel = Parallel(return_as="generator", batch_size=1, **options)
        yield from parallel(delayed(task)() for task in tasks[done:])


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
        collect_rarely()
        end_with(parent)
