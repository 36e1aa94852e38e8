"""Forks the command's workers, so that they share its imports and its panel.

A short run would otherwise spend half its time waiting for each worker to import torch.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from deepinc.workers.process import start_worker

_allowed = False
_tasks: Sequence[Callable[[], Any]] = ()  # a worker inherits them, so that none is pickled


def allow(allowed: bool = True) -> None:
    """Lets this process fork its workers, on Linux.

    Only a process of our own may: a caller's may hold CUDA, or a pool of threads.
    """
    global _allowed
    _allowed = allowed and sys.platform == "linux"


def preload(imports: Sequence[str] | None) -> None:
    """Imports what later workers will inherit, if they are to be forked."""
    if imports and _allowed:
        for module in imports:
            import_module(module)


def possible() -> bool:
    """Whether forking is allowed, and safe: a fork would lose any other thread."""
    return _allowed and threading.active_count() == 1


@contextmanager
def results(
    tasks: Sequence[Callable[[], Any]],
    jobs: int,
    environment: dict[str, str],
    imports: Sequence[str],
) -> Iterator[Iterator[Any]]:
    """Gives an iterator of the tasks' results, in order, from workers that end with it."""
    global _tasks
    for module in imports:
        import_module(module)
    _tasks = tasks
    gc.freeze()  # or the collector would make each worker copy every page
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(jobs, context, start_worker, (os.getpid(), environment))
    earlier_children = set(multiprocessing.active_children())
    try:
        # The workers keep this mask, so the command alone answers Ctrl-C, and stops them.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            futures = [pool.submit(_run, number) for number in range(len(tasks))][::-1]
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield (futures.pop().result() for _ in tasks)
    finally:
        for worker in set(multiprocessing.active_children()) - earlier_children:
            worker.kill()
        pool.shutdown()
        gc.unfreeze()
        _tasks = ()


def _run(number: int) -> Any:
    return _tasks[number]()
