"""The upkeep of a process of our own: its start, its memory and its end."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import sys
import threading
import time
from contextlib import suppress

MIN_ROWS_TO_RELEASE = 200_000  # a smaller study holds too little memory to be worth the time


def collect_rarely() -> None:
    """Makes the garbage collector run rarely. Call it only in a process of our own.

    The collector would otherwise take a quarter of the time of its imports and its exit.
    """
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)


def release_memory(rows: int) -> None:
    """Hands freed memory back to the system, so that the peaks of processes do not add up."""
    if rows < MIN_ROWS_TO_RELEASE:
        return
    gc.collect()  # a Lightning trainer holds its data in a reference cycle
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def start_worker(parent: int, environment: dict[str, str]) -> None:
    """Sets up a worker process: its environment, its collector, and its end with the parent."""
    if os.getpid() != parent:
        os.environ.update(environment)
        collect_rarely()
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """Waits for the parent to end, and then ends this worker, which would otherwise train on.

    os.getppid() would not do: on Windows it never changes.
    """
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
