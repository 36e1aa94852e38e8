"""Hands freed memory back between stages, so that the peaks of processes do not add up."""

from __future__ import annotations

import atexit
import ctypes
import gc
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from deepinc.data.panel import Panel

_LARGE = 200_000  # rows; below this it would only cost time


def collect_rarely() -> None:
    """For a process of our own: the collector would take a quarter of its imports and its exit."""
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)


def release_memory(panel: Panel) -> None:
    if panel.present.size < _LARGE:
        return
    gc.collect()  # a Lightning trainer holds its data in a reference cycle
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
