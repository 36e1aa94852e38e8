"""Imports torch once, while the command still reads its table, and forks the workers from there.

A short run otherwise spends half its time waiting for each worker to import it. This is only a
short cut: whatever it leaves undone, for any reason, joblib's workers do.
"""

from __future__ import annotations

import gc
import importlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from deepinc.crossfit.lifetime import end_with
from deepinc.errors import InputError, RunError

if TYPE_CHECKING:
    from multiprocessing.connection import Connection
    from multiprocessing.process import BaseProcess

# Neither a pool of threads nor CUDA survives a fork.
_FORKABLE = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "CUDA_VISIBLE_DEVICES": "",
}
_ahead: tuple[BaseProcess, Connection] | None = None


@contextmanager
def importing(modules: Sequence[str]) -> Iterator[None]:
    """A fork is safe only on Linux, and before numpy or anything else has started a thread."""
    global _ahead
    fresh = "numpy" not in sys.modules and threading.active_count() == 1
    if fresh and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1:
        context = multiprocessing.get_context("fork")
        with suppress(OSError):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(modules, theirs, ours, os.getpid()))
            process.start()
            theirs.close()
            _ahead = process, ours
    try:
        yield
    finally:
        cancel()


def cancel() -> None:
    """Stop the process that went ahead, and any workers that it has."""
    global _ahead
    if _ahead is None:
        return
    import psutil

    (process, line), _ahead = _ahead, None
    with suppress(psutil.Error):
        for worker in psutil.Process(process.pid).children():
            worker.kill()
    process.kill()
    process.join()
    line.close()


def results(tasks: Sequence[Callable[[], Any]], jobs: int) -> Iterator[Any]:
    """The tasks' results in order, for as far as the forked workers get."""
    if _ahead is None:
        return
    line, left = _ahead[1], len(tasks)
    try:
        sent = [pickle.dumps(task) for task in tasks]
        line.send((jobs, sent, os.getcwd(), sys.path, dict(os.environ)))
        del sent
        while left:
            found = pickle.loads(line.recv_bytes())
            if isinstance(found, InputError | RunError):
                raise found
            left -= 1
            yield found
    except (EOFError, OSError):
        return
    finally:
        if left:
            cancel()


def _serve(modules: Sequence[str], line: Connection, other_end: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command answers Ctrl-C, and stops us
    other_end.close()
    os.environ.update(_FORKABLE)
    with suppress(Exception):  # joblib's workers will meet the same fault, and report it
        from concurrent.futures import ProcessPoolExecutor

        for module in modules:
            importlib.import_module(module)
        gc.freeze()  # or the collector would make each worker copy every page
        jobs, tasks, folder, sys.path[:], environment = line.recv()
        os.chdir(folder)
        os.environ.update(environment | _FORKABLE)
        context = multiprocessing.get_context("fork")
        pool = ProcessPoolExecutor(jobs, context, _start_worker, (line, parent, os.getpid()))
        while True:
            for found in pool.map(_run, tasks):
                line.send_bytes(found)
            tasks = line.recv()[1]
    os._exit(1)


def _start_worker(line: Connection, *parents: int) -> None:
    line.close()  # so that the command sees it close with the process that forked us
    for parent in parents:
        end_with(parent)


def _run(task: bytes) -> bytes:
    try:
        return pickle.dumps(pickle.loads(task)())
    except (InputError, RunError) as error:
        return pickle.dumps(error)
