"""Runs tasks on other machines, through Dask or another of joblib's backends."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from deepinc.data.io.request import optional
from deepinc.errors import InputError, RunError

_AGAIN = "and run the same command again; a run folder keeps the finished work."


def on_a_cluster() -> bool:
    """Whether the caller's joblib.parallel_config names a backend on other machines, as Dask's.

    joblib's own backends all give way to processes: threads would share torch's random state.
    """
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]).__module__ != "joblib._parallel_backends"


@contextmanager
def dask_cluster(scheduler: str | None) -> Iterator[None]:
    """Send the folds to the Dask scheduler at this address, if there is one."""
    if scheduler is None:
        yield
        return
    from joblib import parallel_config

    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its failures are reported below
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


@contextmanager
def results(tasks: Sequence[Callable[[], Any]]) -> Iterator[Iterator[Any]]:
    """Gives an iterator of the tasks' results, in order, from the active backend.

    Dask's client is asked directly: joblib would pass over a lone worker, and can hang.
    """
    from joblib.parallel import Parallel, delayed, get_active_backend

    backend = get_active_backend()[0]
    if type(backend).__module__ != "joblib._dask":
        yield Parallel(-1, return_as="generator", batch_size=1)(delayed(task)() for task in tasks)
        return
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    client, futures = backend.client, []
    try:
        futures = [client.submit(task, pure=False, **backend.submit_kwargs) for task in tasks]
        try:
            client.wait_for_workers(1, backend.wait_for_workers_timeout or None)
        except TimeoutError:
            raise RunError(f"The Dask cluster has no workers. Start some, {_AGAIN}") from None
        yield (future.result() for future in futures)
    except (CancelledError, CommClosedError):
        raise RunError(f"The Dask scheduler was lost. Start it afresh, {_AGAIN}") from None
    except KilledWorker:
        raise RunError(
            f"One fold killed several Dask workers. Give each more memory, {_AGAIN}"
        ) from None
    finally:
        for future in futures:
            with suppress(OSError):
                future.release()
