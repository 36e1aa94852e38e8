"""Reads a table of records in parts, and keeps only those that some definition asks for."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import MISSING, label, plain_cells
from deepinc.data.columns.column import Column
from deepinc.data.definitions import Source, refuse_concepts
from deepinc.data.io.public import load_public
from deepinc.data.io.tables import open_parts
from deepinc.data.layout import Layout
from deepinc.data.names import find, matches
from deepinc.data.shapes.records import meds
from deepinc.data.shapes.records.zones import on_one_clock

_ROLES = ("id", "time", "code", "value", "stop", "supply", "unit")
_READING = ("encoding", "decimal", "date_format")
Matcher = Callable[[str], bool]


@dataclass(frozen=True, eq=False)
class Scan:
    layout: Layout  # by which its cells are read
    names: dict[str, str]  # of its columns, by role
    kept: pd.DataFrame  # with roles for column names, and codes as positions in `codes`
    codes: pd.Series[int]  # the records of each, in the whole table
    # For each id as it is written: its records and, if asked, the first and the last time.
    ids: pd.DataFrame
    dated: bool | None  # whether those times are dates


def pattern_of(codes: Sequence[str]) -> re.Pattern[str]:
    """* stands for any text, and letter case does not matter."""
    forms = (".*".join(map(re.escape, re.split(r"\*+", label(code)))) for code in codes)
    return re.compile("|".join(forms), re.IGNORECASE | re.DOTALL)


def matcher_of(codes: Sequence[str]) -> Matcher:
    """Whether a code is one of these, as for `pattern_of`.

    A list may have thousands of whole codes and prefixes, so those are looked up in sets.
    """
    whole, prefixes, others = set(), set(), []
    for code in (label(code).lower() for code in codes):
        if "*" not in code:
            whole.add(code)
        elif "*" not in code.rstrip("*"):
            prefixes.add(code.rstrip("*"))
        else:
            others.append(code)
    lengths = {len(prefix) for prefix in prefixes}
    pattern = pattern_of(others) if others else None

    def matches(code: str) -> bool:
        code = code.lower()
        if code in whole or any(code[:length] in prefixes for length in lengths):
            return True
        return bool(pattern and pattern.fullmatch(code))

    return matches


def matcher_without_dots(codes: Sequence[str]) -> Matcher:
    """Whether a code is one of these, if I21.4 and I214 are the same. 41.01 is never 410.1."""
    exact = matcher_of(codes)
    bare = matcher_of([code.replace(".", "") for code in codes])
    undotted = matcher_of([code for code in codes if "." not in code])

    def matches(code: str) -> bool:
        other = undotted(code.replace(".", "")) if "." in code else bare(code)
        return other or exact(code)

    return matches


def unmatched_codes(
    codes: Sequence[str], recorded: Iterable[str], matcher: Callable[[Sequence[str]], Matcher]
) -> list[str]:
    """Those of `codes` that match nothing in `recorded`."""

    def bare(code: str) -> str:
        return label(code).lower().replace(".", "")

    matched = [*filter(matcher(codes), recorded)]
    spellings = defaultdict(list)
    for code in matched:
        spellings[bare(code)].append(code)
    return [
        code
        for code in codes
        if not any(map(matcher([code]), matched if "*" in code else spellings[bare(code)]))
    ]


def scan(
    source: Source,
    layout: Layout,
    wanted: Callable[[str], bool] | None,
    audit: Audit,
    stream: bool,
    spans: bool,
) -> Scan:
    """`wanted` matches the codes to keep, or is None for all. A `stream` is in the form of MEDS.

    With `spans`, each id's first and last time are found too.
    """
    refuse_concepts(layout.define)
    own = {key: getattr(source, key) or getattr(layout, key) for key in _READING}
    layout = Layout(source.id, missing=layout.missing, sheet=source.sheet, **own)
    layout = replace(layout, categorical=[source.code] if source.code else [], outcome=source.value)
    layout = replace(layout, time=source.time, stop=source.stop)
    named = {role: name for role in _ROLES if (name := getattr(source, role))}
    optional = [*meds.NUMBERS, meds.TEXT] * (stream and not source.value)
    table = load_public(source.dataset) if source.dataset else source.table
    places: dict[str, int] = {}
    counts, wants, kept, ids = np.zeros(0, int), np.zeros(0, bool), [], []
    names: dict[str, str] = {}
    static = np.zeros(0, bool)  # for each code, whether it is one of sex or race
    dated = None
    for part in open_parts(table, layout, [*named.values(), *optional], audit):
        columns = list(part.columns)
        found = {role: find(name, role, columns) for role, name in named.items()}
        for name in reversed([name for name in optional if matches(name, columns)]):
            found["text" if name == meds.TEXT else "value"] = matches(name, columns)[0]
        names |= found
        part = pd.DataFrame({role: part[name] for role, name in found.items()}, copy=False)
        keep, born = np.ones(len(part), bool), np.zeros(len(part), bool)
        if "code" in part:
            code, texts = _distinct(part["code"])
            place = np.array([places.setdefault(label(text), len(places)) for text in texts], int)
            new = [*places][len(wants) :]
            wants = np.append(wants, np.array([not wanted or wanted(c) for c in new], bool))
            part["code"] = code = np.append(place, -1)[code]
            counts = np.bincount(code + 1, minlength=len(places) + 1)[1:] + np.pad(
                counts, (0, len(new))
            )
            keep, born = np.append(wants, not wanted)[code], code == places.get(meds.BIRTH, -2)
            if stream:
                static = np.append(static, [*map(meds.is_demographic, new)]).astype(bool)
                born |= np.append(static, False)[code]  # none of these shows that anyone was seen
                keep |= born | (blank_times(part["time"]) & (code >= 0))
        times = None
        if spans:
            column = Column(
                names["time"], plain_cells(part["time"]), layout.missing_in(names["time"])
            )
            times, its_dated = on_one_clock(column, layout, audit)
            times, dated = np.where(born, np.nan, times), dated or its_dated
        ids.append(_by_id(part["id"], times))
        kept.append(_plain(part[keep]))
        limits.require_within(
            sum(map(len, kept)),
            limits.ROWS,
            "Records that are asked for",
            "Use a sample of subjects.",
        )
    whole = pd.concat(ids).groupby(level=0, sort=False)
    summary = whole.agg({"records": "sum"} | ({"first": "min", "last": "max"} if spans else {}))
    return Scan(layout, names, pd.concat(kept), pd.Series(counts, list(places)), summary, dated)


def blank_times(cells: pd.Series[Any]) -> Array:
    """In a text file, a blank is a text too."""
    blank = cells.isna()
    if not pd.api.types.is_numeric_dtype(cells.dtype) and cells.dtype.kind not in "mM":
        blank |= cells.isin([form for word in MISSING for form in (word, word.upper())])
    return blank.to_numpy()


def _distinct(cells: pd.Series[Any]) -> tuple[Array, pd.Index]:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.codes.to_numpy(), cells.cat.categories
    return pd.factorize(plain_cells(cells))


def _by_id(cells: pd.Series[Any], times: Array | None) -> pd.DataFrame:
    code, texts = _distinct(cells)
    found = {"records": np.bincount(code + 1, minlength=len(texts) + 1)[1:]}
    if times is not None:
        for name, extreme in (("first", np.fmin), ("last", np.fmax)):
            found[name] = np.full(len(texts) + 1, np.nan)
            extreme.at(found[name], code, times)
            found[name] = found[name][:-1]
    table = pd.DataFrame(found, texts)
    return table[table["records"] > 0]


def _plain(part: pd.DataFrame) -> pd.DataFrame:
    """Each part has categories of its own, which would not join."""
    if isinstance(dtype := part["id"].dtype, pd.CategoricalDtype):
        kind = object if part["id"].hasnans else dtype.categories.dtype
        return part.assign(id=part["id"].astype(kind))
    return part
