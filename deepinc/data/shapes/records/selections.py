"""The records that each definition matches, tied to the subjects of the main table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.times import instants
from deepinc.data.columns.typed import typed_columns
from deepinc.data.definitions import Definition
from deepinc.data.durations import length_of
from deepinc.data.shapes.clocks import refuse_false_times
from deepinc.data.shapes.records.scan import Scan, pattern_of
from deepinc.data.timeline import earliest, follows
from deepinc.errors import InputError

_OVERLAP = 0.2  # of the ids of the table that has fewer
_MOST_TEXTS = 20  # past which the texts of a stream are remarks, and no values
_WHOLE = re.compile(r"0*(\d+?)(?:\.0*)?")


@dataclass(frozen=True, eq=False)
class Selection:
    """Sorted by subject and time. Times are the table's own: for dates, days since 1970."""

    name: str
    subject: Array
    time: Array
    code: Array  # positions in `codes`
    codes: Array
    values: Column | None = None
    stop: Array | None = None
    supply: Array | None = None
    grace: float = 0.0
    table: str = ""

    @property
    def covers(self) -> bool:
        return self.stop is not None or self.supply is not None

    @property
    def meaning(self) -> str:
        """As a yes or no."""
        return (
            f"whether {'a record covers the moment' if self.covers else 'there has been a record'}"
        )

    def take(self, rows: Array) -> Selection:
        parts = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray) and k != "codes"
        }
        values = self.values and replace(self.values, cells=self.values.cells.iloc[rows])
        return replace(self, **parts, values=values)  # type: ignore[arg-type]

    def first(self, subjects: int, among: Array | bool = True) -> Array:
        return earliest(self.subject, self.time, subjects, among)

    def cover(self) -> tuple[Array, Array, Array]:
        """When each record's cover begins; and the records that end a course, with those ends.

        A refill's supply starts when the last one runs out. The grace follows every course, since
        to bridge only the gaps that end in a refill would read the future.
        """

        def running(values: Array, how: str) -> Array:
            return pd.Series(values).groupby(self.subject, sort=False).transform(how).to_numpy()

        begin, end = self.time, self.stop
        if self.supply is not None:
            before = running(self.supply, "cumsum") - self.supply
            begin = before + running(self.time - before, "cummax")
            end = begin + self.supply
        assert end is not None
        reach = running(end, "cummax") + self.grace
        goes_on = np.roll(follows(self.subject) & (self.time <= np.roll(reach, 1)), -1)
        return begin, np.flatnonzero(~goes_on), reach[~goes_on]


@contextmanager
def blaming(table: str, remark: str = "") -> Iterator[None]:
    """With several tables, a column's name does not say which."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the records {table!r}: {error}{remark}") from None


@dataclass(frozen=True, eq=False)
class Records:
    """A table of records, and whose they are."""

    name: str
    scan: Scan
    ids: Array  # of the main table
    audit: Audit

    @cached_property
    def owners(self) -> Array:
        """For each of the table's ids, its subject or -1. 7, 7.0 and 007 may be one id."""
        cells = pd.Series(self.scan.ids.index, np.arange(1, len(self.scan.ids) + 1))
        code, texts = Column(self.scan.names["id"], cells).labels(as_written=True)
        found = pd.Index(self.ids).get_indexer(texts)
        if (found < 0).any():
            # If the table has an id as the main table writes it, another form is another id.
            free = pd.Series(np.arange(len(self.ids)), [*map(_number, self.ids)])
            free = free[~free.index.duplicated(keep=False) & ~free.isin(found)]
            others = free.reindex([*map(_number, texts)], fill_value=-1).to_numpy()
            found = np.where(found < 0, others, found)
        shared = len(np.unique(found[found >= 0]))
        if shared < _OVERLAP * min(len(texts), len(self.ids)) or not shared:
            raise InputError(
                f"Only {shared:,} of the {len(texts):,} ids in {self.scan.names['id']!r} are among "
                f"the {len(self.ids):,} of the main table. They look like "
                f"{list(texts[found < 0][:3])}, and its own like {self.ids[:3].tolist()}. Name the "
                "column that holds the same ids with id=, or write them alike."
            )
        return np.append(found, -1)[code]

    @cached_property
    def subject(self) -> Array:
        return np.append(self.owners, -1)[self.scan.ids.index.get_indexer(self.scan.kept["id"])]

    def span(self, which: str) -> Array:
        """Each subject's "first" or "last" time, or NaN."""
        times = self.scan.ids[which].groupby(self.owners).agg("min" if which == "first" else "max")
        return times.reindex(range(len(self.ids))).to_numpy()

    def column(self, role: str, rows: Array) -> Column:
        frame = self.scan.kept[[role]][rows].set_axis([self.scan.names[role]], axis=1)
        return typed_columns(frame, frame.columns, self.scan.layout, self.audit)[frame.columns[0]]

    def times(self, role: str, rows: Array) -> tuple[Array, bool]:
        column = self.column(role, rows)
        times, dated = instants(column, self.scan.layout)
        if role == "time" and not np.isnan(times).all():
            known = ~np.isnan(times)
            refuse_false_times(replace(column, cells=column.cells[known]), times[known], dated)
        return times, dated

    def rows(self, name: str, definition: Definition) -> Array:
        """Those of the kept records that the definition matches."""
        if not definition.codes:
            return np.ones(len(self.scan.kept), bool)
        codes = self.scan.codes.index[self.scan.codes > 0]
        unmatched = [c for c in definition.codes if not any(map(pattern_of([c]).fullmatch, codes))]
        if unmatched:
            problem = f"No record of {self.name!r} has the code {unmatched[0]!r} of {name!r}."
            if len(unmatched) == len(definition.codes):
                raise InputError(f"{problem} {self._near(unmatched[0])}")
            remedy = "Correct it, or leave it out."
            self.audit.warn("unmatched_code", problem, remedy, private=self._near(unmatched[0]))
        pattern = pattern_of(definition.codes)
        wanted = [bool(pattern.fullmatch(code)) for code in self.scan.codes.index]
        return np.append(wanted, False).astype(bool)[self.scan.kept["code"]]

    def _near(self, code: str) -> str:
        known = {
            text.casefold(): text for text in self.scan.codes.sort_values(ascending=False).index
        }
        known.pop("", None)
        if not known:
            return f"Column {self.scan.names['code']!r} is empty."
        stem = code.casefold().strip("*")
        bare = re.sub(r"\W", "", stem).lstrip("0")
        near = [text for text in known if bare and bare in re.sub(r"\W", "", text)]
        near = near or get_close_matches(stem, list(known)[:20_000], 5, 0.5)
        listed = ", ".join(repr(known[text]) for text in (near or list(known))[:5])
        return f"{'Near codes' if near else 'The commonest'} are {listed}; * stands for any text."

    def select(
        self, name: str, definition: Definition, static: bool
    ) -> tuple[Selection, bool | None]:
        """Also says whether its times are dates. If `static`, a record with none comes first."""
        matched = self.rows(name, definition)
        rows = matched & (self.subject >= 0)
        time, dated = self.times("time", rows)
        timeless = np.isnan(time)
        if not rows.any() or (definition.codes and timeless.all() and not static):
            raise InputError(
                f"{name!r} matches {matched.sum():,} records, but none has a time and belongs to "
                "a subject of the main table. Widen its codes, or leave it out."
            )
        kept = self.scan.kept
        code = kept["code"].to_numpy()[rows] if "code" in kept else np.full(len(time), -1)
        stop, supply = self._lengths(name, definition, rows, time, dated)
        selection = Selection(
            name,
            self.subject[rows],
            np.where(timeless, -np.inf, time),
            code,
            np.append(self.scan.codes.index.to_numpy(object), ""),
            self._values(name, rows),
            stop,
            supply,
            length_of(f"define.{name}.grace", definition.grace or 0, dated),
            self.name,
        )
        if selection.grace and not selection.covers:
            raise InputError(
                f"{name!r} has a grace, but its records have no length. Name their supply or stop "
                f"in the records {self.name!r}, or give {name!r} a supply."
            )
        order = np.lexsort((selection.time, selection.subject))
        unused = timeless & (not static or selection.covers)
        selection = selection.take(order[~unused[order]])
        subjects = np.count_nonzero(np.bincount(selection.subject))
        counts = matched.sum(), subjects, matched.sum() - rows.sum(), unused.sum(), 0
        self.audit.cutting.matches.append((name, self.name, *map(int, counts)))  # type: ignore[arg-type]
        return selection, None if timeless.all() else dated

    def _values(self, name: str, rows: Array) -> Column | None:
        for role in (role for role in ("value", "text") if role in self.scan.names):
            column = self.column(role, rows)
            if column.filled.any() and (
                role == "value" or 1 < len(column.labels()[1]) <= _MOST_TEXTS
            ):
                return replace(column, name=name)
        return None

    def _lengths(
        self, name: str, definition: Definition, rows: Array, time: Array, dated: bool
    ) -> tuple[Array | None, Array | None]:
        """Each record's stop or its supply, if they have either."""
        if definition.supply is not None:
            return None, np.full(
                len(time), length_of(f"define.{name}.supply", definition.supply, dated)
            )
        if "supply" in self.scan.names:
            column = self.column("supply", rows)
            supply = column.numbers()
            if (supply < 0).any():
                remedy = "Correct it, or remove the record and the one that it reverses."
                column.refuse(supply < 0, "has a negative supply", remedy)
            if (blank := np.isnan(supply) & ~np.isnan(time)).any() and not blank.all():
                column.refuse(blank, "lacks a supply", f"Fill it in, or give {name!r} a supply.")
            if not blank.all():
                return None, supply
        if "stop" not in self.scan.names or not self.column("stop", rows).filled.any():
            return None, None
        stop, stop_dated = self.times("stop", rows)
        if stop_dated != dated:
            raise InputError(
                "One of time and stop holds dates, and the other numbers. If stop is a length, "
                "name it as supply."
            )
        if (stop < time).any():
            remedy = "Correct it. If it is a length, name it as supply."
            self.column("stop", rows).refuse(stop < time, "comes before its record's time", remedy)
        if open_ended := (np.isnan(stop) & ~np.isnan(time)).sum():
            self.audit.notes.append(
                f"{open_ended:,} records of {name!r} have no stop, and never end."
            )
        return np.nan_to_num(stop, nan=np.inf), None


def _number(text: str) -> str:
    return found[1] if (found := _WHOLE.fullmatch(text)) else text
