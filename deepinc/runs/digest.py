"""A digest of the user's own code, with all of theirs that it refers to.

A run folder is resumed only if this digest is unchanged. Hashing source files would not do: code
from a prompt or a notebook has no file, and a file does not show the values in a closure or an
object. So it reads the code that is loaded, in which comments do not count.
"""

from __future__ import annotations

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = {*sys.stdlib_module_names, "deepinc", "numpy", "pandas", "scipy", "sklearn", "torch"}
_LIBRARIES = (_LIBRARIES | {"pytorch_lightning", "lightning_fabric"}) - {"__main__"}
_PLAIN = str | bytes | int | float | complex | range | PurePath | np.generic | None
_MAX_DEPTH = 40  # of references that are followed, well within the recursion limit
_NOT_CODE = ("__doc__", "__firstlineno__", "__slotnames__", "__annotations__", "__module__")


def code_digest(*objects: Any) -> str:
    """A short hash of the user's code and the arrays in these objects; or "" if there are none."""
    walk = _Walk()
    texts = [*walk.texts(objects, with_values=True, depth=0)]
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:16] if walk.met_users_work else ""


class _Walk:
    """Follows an object's references, visiting each once."""

    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}  # it keeps them alive, so that no id is reused
        self.met_users_work = False

    def texts(self, item: Any, with_values: bool, depth: int) -> Iterator[str]:
        """Yields what identifies an object.

        Inside a library's objects plain values do not count, since they hold times and handles.
        """
        if isinstance(item, _PLAIN):
            if with_values:
                yield repr(item)
        elif id(item) not in self.seen and depth < _MAX_DEPTH:
            if not isinstance(item, tuple | frozenset):  # equal ones may or may not be shared
                self.seen[id(item)] = item
            contents, values_count = self._contents(item, with_values)
            for content in contents:
                yield from self.texts(content, values_count, depth + 1)

    def _contents(self, item: Any, with_values: bool) -> tuple[list[Any], bool]:
        """What an object holds, and whether the plain values among that count."""
        if isinstance(item, set | frozenset):
            return sorted(repr(entry) for entry in item if isinstance(entry, _PLAIN)), with_values
        if isinstance(item, Mapping):
            return [*item.items()], with_values
        if isinstance(item, list | tuple):
            return [*item], with_values
        if isinstance(item, partial):
            return [item.func, item.args, sorted(item.keywords.items())], True
        if isinstance(item, MethodType):
            return [item.__func__, item.__self__], with_values
        if isinstance(item, staticmethod | classmethod | property | cached_property):
            return [getattr(item, name, None) for name in ("__func__", "fget", "func")], True
        if isinstance(item, CodeType):
            return [item.co_code, item.co_names, item.co_consts], True
        if isinstance(item, ModuleType):
            return [item.__name__], True
        if isinstance(item, type) or inspect.isroutine(item):
            return self._definition(item), True
        if hasattr(type(item), "__array__"):
            if with_values:
                self.met_users_work = True
            return [_array_digest(item)], with_values
        is_users = _package(type(item)) not in _LIBRARIES and not _installed(type(item))
        is_namespace = type(item).__module__ in ("types", "argparse")  # of options
        layers = repr(item) if hasattr(type(item), "extra_repr") else None  # a torch module's sizes
        return [type(item), layers, getattr(item, "__dict__", None)], is_users or is_namespace

    def _definition(self, item: Any) -> list[Any]:
        """What defines a class or a function. Of a library's, only the name counts."""
        identity = [getattr(item, "__qualname__", ""), getattr(item, "__wrapped__", None)]
        if _package(item) in _LIBRARIES:
            return identity
        self.met_users_work = True
        if _installed(item):
            return [*identity, _source(item.__module__)]
        if isinstance(item, type):
            members = {name: v for name, v in vars(item).items() if name not in _NOT_CODE}
            return [*identity, item.__bases__, members]
        if not isinstance(item, FunctionType):
            return identity
        return [*identity, item.__code__, item.__defaults__, item.__kwdefaults__, *_used_by(item)]


def _used_by(function: FunctionType) -> tuple[list[Any], list[str]]:
    """The objects that a function refers to, and the hashes of the modules that it imports."""
    codes = [*_codes(function.__code__)]
    steps = [step for code in codes for step in dis.get_instructions(code)]
    read = dict.fromkeys(s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    used = [function.__globals__.get(name) for name in read]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet filled
            used.append(cell.cell_contents)
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    for module in used:  # it grows, for package.module.helper
        if isinstance(module, ModuleType) and module.__name__.split(".")[0] not in _LIBRARIES:
            known = {*map(id, used)}
            attributes = (vars(module).get(name) for name in names)
            used += [attribute for attribute in attributes if id(attribute) not in known]
    return used, [_source(step.argval) for step in steps if step.opname == "IMPORT_NAME"]


def _codes(code: CodeType) -> Iterator[CodeType]:
    """Yields this code, and that of every function and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _package(item: Any) -> str:
    return str(getattr(item, "__module__", None) or "builtins").partition(".")[0]


def _installed(item: Any) -> bool:
    """Whether it comes from an installed package."""
    if item.__module__ == "__main__":  # the user's, even under `python -m` of an installed tool
        return False
    file = getattr(sys.modules.get(item.__module__), "__file__", None) or ""
    return bool({"site-packages", "dist-packages"} & {*Path(file).parts})


def _source(module: str) -> str:
    """The hash of a module's file; or "" for a library's module, or one with no file."""
    if module.partition(".")[0] not in _LIBRARIES:
        with suppress(ImportError, ValueError, OSError):
            if (spec := find_spec(module)) and spec.origin:
                return hashlib.sha256(Path(spec.origin).read_bytes()).hexdigest()
    return ""


def _array_digest(item: Any) -> str:
    with suppress(TypeError, ValueError, RuntimeError):  # as for a lazy layer's weights
        array = np.asarray(item.detach().cpu() if hasattr(item, "detach") else item)
        if array.dtype != object:
            return hashlib.sha256(array.tobytes()).hexdigest()
    return ""
