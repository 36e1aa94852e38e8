"""Parses R's serialized objects with rdata, and leaves each vector on disk until it is needed.

This module imports rdata, so it is itself imported only when an R file is read.
"""

from __future__ import annotations

import struct
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from rdata.parser import RObject, RObjectType, parse_data
from rdata.parser._parser import BYTECODE_SPECIAL_SET, Parser, parse_r_object_info

from deepinc.data.arrays import Array

NA_INTEGER = -(2**31)
_STORED = {"LGL": ">i4", "INT": ">i4", "REAL": ">f8", "CPLX": ">c16", "RAW": "u1", "STR": ""}
# Types that rdata does not know. An attached package is stored as a namespace is, and the base
# namespace and an unbound value have no content.
_PACKAGE, _EMPTY = 248, (250, 252)
_IN_BYTE_CODE = {kind.value for kind in BYTECODE_SPECIAL_SET}
Text = tuple[bytes | None, int]  # the bytes (None for NA), and the flags that give their encoding


@dataclass(frozen=True)
class _OnDisk:
    """A vector that has been passed over in the file, and can be read later."""

    file: BinaryIO
    start: int
    count: int
    dtype: str  # empty for text

    def __len__(self) -> int:
        return self.count

    def load(self) -> Any:
        """Read the vector from the file."""
        self.file.seek(self.start)
        if not self.dtype:
            return list(_texts(self.file, self.count))
        dtype = np.dtype(self.dtype)
        stored = np.frombuffer(self.file.read(self.count * dtype.itemsize), dtype)
        return stored.astype(dtype.newbyteorder("="))


def _texts(file: BinaryIO, count: int) -> Iterator[Text]:
    for _ in range(count):
        flags, size = struct.unpack(">ii", file.read(8))
        yield (None if size < 0 else file.read(size)), flags >> 12


class _Skimmer(Parser):
    """A parser that notes where each vector lies, and moves on.

    rdata's own parser loads every vector, is slow on text, and stops at a raw vector.
    """

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(expand_altrep=False)
        self.file = file

    def _parse_array_values(self, dtype: Any, length: int) -> Array:
        return self._skip(np.dtype(dtype).newbyteorder(">").str, length).load()

    def parse_int(self) -> int:
        """Read one integer."""
        return struct.unpack(">i", self.file.read(4))[0]

    def parse_string(self, length: int) -> bytes:
        """Read this many bytes."""
        return self.file.read(length)

    def _skip(self, dtype: str, count: int) -> _OnDisk:
        if count < 0:
            raise ValueError("a vector has more than 2^31 values")
        vector = _OnDisk(self.file, self.file.tell(), count, dtype)
        if dtype:
            self.file.seek(count * np.dtype(dtype).itemsize, 1)
        else:
            for _ in _texts(self.file, count):
                pass
        return vector

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        """Read the next object. Vectors, and the types that rdata lacks, are handled here."""
        references = [] if reference_list is None else reference_list
        if info_int in _IN_BYTE_CODE:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        flags = self.parse_int()
        if flags in _EMPTY:
            return RObject(parse_r_object_info(RObjectType.NILVALUE.value), None, None)
        info = parse_r_object_info(RObjectType.NAMESPACE.value if flags == _PACKAGE else flags)
        value = None
        if info.type.name in _STORED:
            value = self._skip(_STORED[info.type.name], self.parse_int())
        elif flags == _PACKAGE:
            self.parse_int()
            references.append(RObject(info, self._skip("", self.parse_int()), None))
        elif info.type is RObjectType.WEAKREF:
            references.append(RObject(info, None, None))
        else:
            self.file.seek(-4, 1)
            # A compiled function inside another has a table of repeats of its own.
            return super().parse_R_object(references)
        return RObject(info, value, self.parse_R_object(references) if info.attributes else None)


MAX_NESTING = 20_000  # each object of a workspace nests in the one before


def parse(file: BinaryIO) -> tuple[Item, str | None]:
    """Return the saved object, and the encoding that R used when it saved it."""
    start = file.read(7)
    depth = sys.getrecursionlimit()
    sys.setrecursionlimit(max(depth, MAX_NESTING))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about endings, and about tags in byte code
            if start.startswith((b"X\n", b"RDX")):
                file.seek(2 if start.startswith(b"X") else 7)
                saved = _Skimmer(file).parse_all()
            else:  # the rare text and native forms
                saved = parse_data(start + file.read(), expand_altrep=False)
    finally:
        sys.setrecursionlimit(depth)
    return Item(saved.object), saved.extra.encoding


class Item:
    """An R object, whether it is stored plainly or in one of the compact forms (ALTREP)."""

    def __init__(self, stored: RObject) -> None:
        stored = stored.referenced_object or stored
        self.kind: str = stored.info.type.name
        self._value, self._attributes, self._form = stored.value, stored.attributes, ""
        self._stored = stored
        if self.kind == "ALTREP":
            about, state, self._attributes = stored.value
            self._form = Item(about.value[0]).symbol().decode()
            self._value = Item(state if self._form.startswith("compact") else _first(state))
            kinds = {"compact_intseq": "INT", "compact_realseq": "REAL", "deferred_string": "STR"}
            wrapped = self._form.startswith("wrap_")
            self.kind = self._value.kind if wrapped else kinds.get(self._form, "ALTREP")

    def symbol(self) -> bytes:
        """Return the name of this symbol."""
        return self._value.value

    def pairs(self) -> Iterator[tuple[bytes, Item]]:
        """Yield the names and objects of a pairlist, such as a workspace."""
        return _pairs(self._stored)

    def attribute(self, name: str) -> Item | None:
        """Return the attribute of this name, or None."""
        return next((item for key, item in _pairs(self._attributes) if key == name.encode()), None)

    def __len__(self) -> int:
        compact = self._form.startswith("compact")
        return int(self._value.values()[0]) if compact else len(self._value)

    def values(self) -> Any:
        """Return an array of numbers, a list of `Text`, or a list of `Item`."""
        if self._form.startswith("compact"):
            count, first, step = self._value.values()
            return (first + step * np.arange(count)).astype(int if self.kind == "INT" else float)
        if self._form == "deferred_string":  # as.character() of numbers
            numbers = self._value.values()
            absent = numbers == NA_INTEGER if self._value.kind == "INT" else np.isnan(numbers)
            pairs = zip(numbers.tolist(), absent, strict=True)
            return [(None if na else f"{v:.{15 if v % 1 else 18}g}".encode(), 0) for v, na in pairs]
        if self._form:
            return self._value.values()
        if isinstance(self._value, _OnDisk):
            return self._value.load()
        if self.kind == "STR":
            return [(text.value, text.info.gp) for text in self._value]
        if self.kind in ("INT", "LGL"):
            return np.ma.filled(self._value.astype(np.int32), NA_INTEGER)
        return [Item(part) for part in self._value] if self.kind == "VEC" else self._value


def _first(state: RObject) -> RObject:
    return state.value[0] if isinstance(state.value, tuple | list) else state


def _pairs(node: RObject | None) -> Iterator[tuple[bytes, Item]]:
    while node is not None and node.info.type is RObjectType.LIST:
        yield Item(node.tag).symbol() if node.tag else b"", Item(node.value[0])
        node = node.value[1]
