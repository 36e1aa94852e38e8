"""Incremental intervention effects for studies with dropout and many visits."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from deepinc.errors import DeepincWarning, InputError, RunError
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
    "pretrain",
]

if TYPE_CHECKING:
    from deepinc.api import check, fit, load, pool, pretrain
    from deepinc.result import Result
    from deepinc.simulation.horizon import plan
else:

    def __getattr__(name: str) -> object:
        """Imports on first use, so that `deepinc --help` needs no pandas."""
        if name not in __all__ and not (name.isidentifier() and find_spec(f"deepinc.{name}")):
            raise AttributeError(f"module 'deepinc' has no attribute {name!r}")
        from deepinc.api import check, fit, load, pool, pretrain
        from deepinc.result import Result
        from deepinc.simulation.horizon import plan

        globals().update(check=check, fit=fit, load=load, pool=pool, Result=Result, plan=plan)
        globals().update(pretrain=pretrain)
        return globals().get(name) or import_module(f"deepinc.{name}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
