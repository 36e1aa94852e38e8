"""Incremental intervention effects for studies with dropout and many visits."""

from deepinc.api import check, fit, load, pool
from deepinc.errors import DeepincWarning, InputError, RunError
from deepinc.result import Result
from deepinc.simulation.horizon import plan
from deepinc.version import __version__

__all__ = [
    "DeepincWarning",
    "InputError",
    "Result",
    "RunError",
    "__version__",
    "check",
    "fit",
    "load",
    "plan",
    "pool",
]
