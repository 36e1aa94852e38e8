"""Makes the files that no installed library writes, and opens a table without giving roles."""

import gzip
import struct
from dataclasses import dataclass, field

import numpy as np

from deepinc.data.audit import Audit
from deepinc.data.io.tables import open_table
from deepinc.data.layout import Layout

from helpers import assert_same_panel, balanced, read

TABLE = balanced(12)
NA = -(2**31)


def opened(table, *wanted, **options):
    audit = Audit()
    return open_table(table, Layout(**options), wanted, audit), audit


def assert_clean(table, twin=TABLE, but=(), **options):
    study = read(table, **options)
    assert_same_panel(study.panel, read(twin).panel, but)
    return study


def first_x(table, **options):
    """The covariate at the first subject's three steps."""
    return read(table, **options).panel.covariates[0, :, 0]


@dataclass
class R:
    """An R object with attributes, as in R's serialization format (R Internals, section 1.8)."""

    value: object
    attributes: dict = field(default_factory=dict)


@dataclass
class Serialized:
    content: bytes


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def _string(text):
    """Bytes are saved without a mark of their encoding."""
    if text is None:
        return ints(9, -1)
    raw = text if isinstance(text, bytes) else text.encode()
    return ints(9 if isinstance(text, bytes) else 9 | 8 << 12, len(raw)) + raw


def symbol(name):
    return ints(1) + _string(name)


def _pairlist(items):
    return b"".join(ints(0x402) + symbol(k) + serialize(v) for k, v in items.items()) + ints(254)


def serialize(item):
    if isinstance(item, Serialized):
        return item.content
    value, attributes = (item.value, item.attributes) if isinstance(item, R) else (item, {})
    if isinstance(value, tuple):  # a list
        kind, body = 19, b"".join(map(serialize, value))
    elif isinstance(value, list):
        kind, body = 16, b"".join(map(_string, value))
    else:
        value = np.asarray(value)
        types = {"b": (10, ">i4"), "i": (13, ">i4"), "f": (14, ">f8"), "u": (24, "u1")}
        kind, stored = types[value.dtype.kind]
        body = value.astype(stored).tobytes()
    flags = kind | bool(attributes) << 9 | ("class" in attributes) << 8
    return ints(flags, len(value)) + body + (_pairlist(attributes) if attributes else b"")


def compact(form, state):
    """One of R's compact forms, such as that of 1:n."""
    about = ints(2) + symbol(form) + ints(2) + symbol("base") + ints(2, 13, 1, 13, 254)
    return Serialized(ints(238) + about + state + ints(254))


def r_frame(names=None, classes=("data.frame",), **columns):
    columns = {name: TABLE[name].to_numpy() for name in TABLE} | columns
    rows = np.array([NA, -len(TABLE)])
    attributes = {"names": names or list(columns), "class": list(classes), "row.names": rows}
    return R(tuple(columns.values()), attributes)


def save_r(path, item):
    """A dict is saved as a workspace. Both are in version 2, which records no encoding."""
    start = b"X\n" + ints(2, 0x40201, 0x20300)
    whole = (
        b"RDX2\n" + start + _pairlist(item) if isinstance(item, dict) else start + serialize(item)
    )
    path.write_bytes(gzip.compress(whole))
    return path
