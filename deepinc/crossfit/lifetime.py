"""Ties a worker's life to its parent's."""

import os
import threading
import time
from contextlib import suppress


def end_with(parent: int) -> None:
    """A worker would otherwise train on after its parent was killed."""
    threading.Thread(target=_watch, args=(parent,), daemon=True).start()


def _watch(parent: int) -> None:
    """os.getppid() would not do on Windows, where it never changes."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
