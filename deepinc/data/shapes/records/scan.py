"""Matches codes to patterns, and reads a table in chunks, keeping the records that match."""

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
from deepinc.data.columns.column import Column
from deepinc.data.columns.values import MISSING, label, plain_cells
from deepinc.data.definitions import Source, refuse_concepts
from deepinc.data.io.public import load_public
from deepinc.data.io.tables import open_parts
from deepinc.data.layout import Layout
from deepinc.data.names import find, matches
from deepinc.data.shapes.records import meds
from deepinc.data.shapes.records.zones import on_one_clock

_ROLES = ("id", "time", "code", "value", "stop", "supply", "unit")
_FILE_OPTIONS = ("encoding", "decimal", "date_format")
ICD_10 = re.compile(r"(?i)[A-Z]\d[0-9A-Z]\.?[0-9A-Z]{0,4}")
Matcher = Callable[[str], bool]


@dataclass(frozen=True, eq=False)
class Scan:
    """The records of a table that are asked for, and a summary of all its codes and ids."""

    layout: Layout  # by which its cells are read
    names: dict[str, str]  # of its columns, by role
    kept: pd.DataFrame  # with roles for column names, and codes as positions in `codes`
    codes: pd.Series[int]  # the number of records of each, in the whole table
    # For each id as it is written: its number of records and, if asked, their first and last time.
    ids: pd.DataFrame
    dated: bool | None  # whether those times are dates


def pattern_of(codes: Sequence[str]) -> re.Pattern[str]:
    """Return a regular expression for these codes: * is any text, and case does not matter."""
    forms = (".*".join(map(re.escape, re.split(r"\*+", label(code)))) for code in codes)
    return re.compile("|".join(forms), re.IGNORECASE | re.DOTALL)


def matcher_of(codes: Sequence[str]) -> Matcher:
    """Return a test of whether a code is one of these, as for `pattern_of`.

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
    """Return a test like `matcher_of`'s, for which I21.4 is I214. But 41.01 is never 410.1."""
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
    """Return those of `codes` that match nothing in `recorded`."""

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
    """Read a table of records, and keep those whose code is `wanted`, or all if that is None.

    A `stream` is in the form of MEDS. With `spans`, each id's first and last time are found too.
    """
    refuse_concepts(layout.define)
    layout = _layout_of(source, layout)
    named = {role: name for role in _ROLES if (name := getattr(source, role))}
    optional = [*meds.NUMBERS, meds.TEXT] if stream and not source.value else []
    table = load_public(source.dataset) if source.dataset else source.table
    codes = _CodeCounts(wanted)
    names: dict[str, str] = {}
    kept, ids, dated = [], [], None
    for chunk in open_parts(table, layout, [*named.values(), *optional], audit):
        chunk_names = _names_by_role(list(chunk.columns), named, optional)
        names |= chunk_names
        chunk = pd.DataFrame({role: chunk[name] for role, name in chunk_names.items()}, copy=False)
        # A record that is dated at birth does not show that anyone was seen.
        keep, at_birth = np.ones(len(chunk), bool), np.zeros(len(chunk), bool)
        if "code" in chunk:
            chunk["code"] = code = codes.add(chunk["code"])
            keep = np.append(codes.is_wanted, not wanted)[code]
            at_birth = code == codes.positions.get(meds.BIRTH, -2)  # -1 is a blank code
            if stream:
                at_birth |= np.append(codes.is_demographic, False)[code]
                keep |= at_birth | (blank_times(chunk["time"]) & (code >= 0))
        times = None
        if spans:
            name = names["time"]
            column = Column(name, plain_cells(chunk["time"]), layout.missing_in(name))
            times, chunk_dated = on_one_clock(column, layout, audit)
            times, dated = np.where(at_birth, np.nan, times), dated or chunk_dated
        ids.append(_summary_by_id(chunk["id"], times))
        kept.append(_with_plain_ids(chunk[keep]))
        limits.require_within(
            sum(map(len, kept)),
            limits.ROWS,
            "Records that are asked for",
            "Use a sample of subjects.",
        )
    by_id = pd.concat(ids).groupby(level=0, sort=False)
    summary = by_id.agg({"records": "sum"} | ({"first": "min", "last": "max"} if spans else {}))
    counts = pd.Series(codes.counts, list(codes.positions))
    return Scan(layout, names, pd.concat(kept), counts, summary, dated)


def _layout_of(source: Source, main: Layout) -> Layout:
    """Return the layout by which a table's cells are read, with the main table's as defaults."""
    options = {key: getattr(source, key) or getattr(main, key) for key in _FILE_OPTIONS}
    layout = Layout(source.id, missing=main.missing, sheet=source.sheet, **options)
    layout = replace(layout, categorical=[source.code] if source.code else [], outcome=source.value)
    return replace(layout, time=source.time, stop=source.stop)


def _names_by_role(
    columns: list[str], named: dict[str, str], optional: list[str]
) -> dict[str, str]:
    """Return the column in each role. Of the `optional` names of values, the first counts."""
    names = {role: find(name, role, columns) for role, name in named.items()}
    for name in reversed(optional):
        if matched := matches(name, columns):
            names["text" if name == meds.TEXT else "value"] = matched[0]
    return names


class _CodeCounts:
    """The distinct codes of the chunks read so far, in the order in which they were met."""

    def __init__(self, wanted: Matcher | None) -> None:
        self.wanted = wanted
        self.positions: dict[str, int] = {}
        self.counts: Array = np.zeros(0, int)
        self.is_wanted: Array = np.zeros(0, bool)
        self.is_demographic: Array = np.zeros(0, bool)

    def add(self, cells: pd.Series[Any]) -> Array:
        """Count a chunk's codes, and return each one's position, or -1 for a blank."""
        code, texts = _distinct(cells)
        positions = [self.positions.setdefault(label(text), len(self.positions)) for text in texts]
        code = np.append(np.array(positions, int), -1)[code]
        new = [*self.positions][len(self.counts) :]
        is_wanted = [not self.wanted or self.wanted(text) for text in new]
        self.is_wanted = np.append(self.is_wanted, np.array(is_wanted, bool))
        is_demographic = np.array([*map(meds.is_demographic, new)], bool)
        self.is_demographic = np.append(self.is_demographic, is_demographic)
        in_chunk = np.bincount(code + 1, minlength=len(self.positions) + 1)[1:]
        self.counts = in_chunk + np.pad(self.counts, (0, len(new)))
        return code


def blank_times(cells: pd.Series[Any]) -> Array:
    """Return which times are blank. In a text file, that may be a word such as NA."""
    blank = cells.isna()
    if not pd.api.types.is_numeric_dtype(cells.dtype) and cells.dtype.kind not in "mM":
        blank |= cells.isin([form for word in MISSING for form in (word, word.upper())])
    return blank.to_numpy()


def _distinct(cells: pd.Series[Any]) -> tuple[Array, pd.Index]:
    """Return each cell's position among the distinct values, or -1, and those values."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.codes.to_numpy(), cells.cat.categories
    return pd.factorize(plain_cells(cells))


def _summary_by_id(cells: pd.Series[Any], times: Array | None) -> pd.DataFrame:
    """Return each id's number of records and, given `times`, its first and last."""
    code, texts = _distinct(cells)
    summary = {"records": np.bincount(code + 1, minlength=len(texts) + 1)[1:]}
    if times is not None:
        for name, extreme in (("first", np.fmin), ("last", np.fmax)):
            summary[name] = np.full(len(texts) + 1, np.nan)
            extreme.at(summary[name], code, times)
            summary[name] = summary[name][:-1]
    table = pd.DataFrame(summary, texts)
    return table[table["records"] > 0]


def _with_plain_ids(chunk: pd.DataFrame) -> pd.DataFrame:
    """Return the chunk without categorical ids, whose categories differ between chunks."""
    if isinstance(dtype := chunk["id"].dtype, pd.CategoricalDtype):
        kind = object if chunk["id"].hasnans else dtype.categories.dtype
        return chunk.assign(id=chunk["id"].astype(kind))
    return chunk
