"""The records that each definition matches, tied to the subjects of the main table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.codes import FEWEST_CARRIERS
from deepinc.data.columns.cells import label
from deepinc.data.columns.column import Column
from deepinc.data.columns.typed import typed_columns
from deepinc.data.definitions import Definition, Source, conversions
from deepinc.data.durations import length_of
from deepinc.data.shapes.clocks import refuse_false_times
from deepinc.data.shapes.records.readings import READINGS
from deepinc.data.shapes.records.scan import Scan, matcher_of, matcher_without_dots, unmatched_codes
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.records.zones import on_one_clock
from deepinc.errors import InputError, suggest

_OVERLAP = 0.2  # of the ids of the table that has fewer
_MOST_TEXTS = 20  # past which the texts of a stream are remarks, and no values
_MANY_SUPPLIES = 0.05  # the share of recorded supplies whose replacement is worth a warning
ICD_10 = re.compile(r"(?i)[A-Z]\d[0-9A-Z]\.?[0-9A-Z]{0,4}")
_WHOLE = re.compile(r"0*(\d+?)(?:\.0*)?")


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
    source: Source

    @cached_property
    def owners(self) -> Array:
        """For each of the table's ids, its subject or -1. 7, 7.0 and 007 may be one id."""
        cells = pd.Series(self.scan.ids.index, np.arange(1, len(self.scan.ids) + 1))
        code, texts = Column(self.scan.names["id"], cells).labels(as_written=True)
        found = pd.Index(self.ids).get_indexer(texts)
        if (found < 0).any() and not self.source.exact_ids:
            free = pd.Series(np.arange(len(self.ids)), [*map(_number, self.ids)])
            free = free[~free.index.duplicated(keep=False)]
            others = free.reindex([*map(_number, texts)], fill_value=-1).to_numpy()
            self._say_two_forms(np.intersect1d(found[found >= 0], others[found < 0]))
            found = np.where(found < 0, others, found)
        shared = len(np.unique(found[found >= 0]))
        if shared < _OVERLAP * min(len(texts), len(self.ids)) or not shared:
            raise InputError(
                f"Only {shared:,} of the {len(texts):,} ids in {self.scan.names['id']!r} are among "
                f"the {len(self.ids):,} of the main table. They look like "
                f"{list(texts[found < 0][:3])}, and its own like {self.ids[:3].tolist()}. Name the "
                "column that holds the same ids with "
                f"records.{self.name}.id=, or write them alike."
            )
        return np.append(found, -1)[code]

    def _say_two_forms(self, subjects: Array) -> None:
        if len(subjects) and self.source.exact_ids is None:
            self.audit.warn(
                "exact_ids",
                f"The table {self.name!r} writes the ids of {len(subjects):,} subjects in two "
                "ways, as 7 and 007 are, and both are taken for that subject.",
                f"If those are other people, give records.{self.name}.exact_ids=true; if not, "
                "false confirms it.",
            )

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
        times, dated = on_one_clock(column, self.scan.layout, self.audit)
        if role == "time" and not np.isnan(times).all():
            known = ~np.isnan(times)
            latest = label(column.cells.iloc[int(np.nanargmax(times))]).removesuffix(" 00:00:00")
            remedy = f"If it means that there is no such record, add {latest} to missing=."
            refuse_false_times(
                replace(column, cells=column.cells[known]), times[known], dated, remedy
            )
        return times, dated

    def rows(self, name: str, definition: Definition) -> Array:
        """Those of the kept records that the definition matches."""
        if not definition.codes:
            return np.ones(len(self.scan.kept), bool)
        codes = self.scan.codes.index[self.scan.codes > 0]
        matcher = matcher_without_dots if self._ignores_dots(name, definition) else matcher_of
        unmatched = unmatched_codes(definition.codes, codes, matcher)
        if unmatched:
            problem = f"No record of {self.name!r} has the code {unmatched[0]!r} of {name!r}."
            if len(unmatched) > 1:
                problem += f" In all, {len(unmatched):,} of its codes have no record."
            if len(unmatched) == len(definition.codes):
                raise InputError(f"{problem} {self._near(unmatched[0])}")
            remedy = "Correct it, or leave it out."
            self.audit.warn("unmatched_code", problem, remedy, private=self._near(unmatched[0]))
        return self._having(matcher(definition.codes))

    def _having(self, matches: Callable[[str], bool]) -> Array:
        """The kept records whose code matches."""
        wanted = [*map(matches, self.scan.codes.index)]
        return np.append(wanted, False).astype(bool)[self.scan.kept["code"]]

    def _ignores_dots(self, name: str, definition: Definition) -> bool:
        """In ICD-10 the dot has one place, so it means nothing. Other codes get a warning."""
        if self.source.ignore_dots is not None:
            return self.source.ignore_dots
        exact, loose = matcher_of(definition.codes), matcher_without_dots(definition.codes)
        others = {code for code in self.scan.codes.index if loose(code) and not exact(code)}
        if not others:
            return False
        rows = self._having(others.__contains__) & (self.subject >= 0)
        subjects = len(np.unique(self.subject[rows]))
        setting = f"records.{self.name}.ignore_dots"
        if all(map(ICD_10.fullmatch, others)):
            self.audit.notes.append(
                f"{name!r} also takes its codes as they are written with or without a dot, for "
                f"{subjects:,} subjects; {setting}=false would not."
            )
            return True
        if subjects:
            self.audit.warn(
                "ignore_dots",
                f"{subjects:,} subjects have a code that differs from one of {name!r} only by a "
                "dot, and it is not counted.",
                f"If it is the same code, give {setting}=true; if not, false confirms it.",
                serious=subjects >= FEWEST_CARRIERS,
                private=f"One is {min(others)!r}.",
            )
        return False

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
            self._values(name, definition, rows),
            stop,
            supply,
            length_of(f"define.{name}.grace", definition.grace or 0, dated),
            self.name,
            dated,
            self.scan.names.get("supply", ""),
        )
        if selection.grace and not selection.covers:
            raise InputError(
                f"{name!r} has a grace, but its records have no length. Name their supply or stop "
                f"in the records {self.name!r}, or give {name!r} a supply."
            )
        order = _in_order(selection)
        unused = timeless & (not static or selection.covers)
        selection = selection.take(order[~unused[order]])
        selection = self._as_chosen(selection)
        subjects = np.count_nonzero(np.bincount(selection.subject))
        counts = matched.sum(), subjects, matched.sum() - rows.sum(), unused.sum(), 0
        self.audit.cutting.matches.append((name, self.name, *map(int, counts)))  # type: ignore[arg-type]
        return selection, None if timeless.all() else dated

    def _as_chosen(self, selection: Selection) -> Selection:
        """Read otherwise than usual wherever a setting, or the records themselves, say so."""
        for reading in READINGS:
            chosen = getattr(self.source, reading.setting)
            if chosen is None and reading.is_open(selection) and reading.is_plain(selection):
                self.audit.notes.append(
                    f"By their pattern, the records of {selection.name!r} are read "
                    f"{reading.otherwise}; records.{self.name}.{reading.setting} chooses."
                )
                chosen = reading.other
            if chosen == reading.other:
                selection = reading.read_otherwise(selection)
        return selection

    def _values(self, name: str, definition: Definition, rows: Array) -> Column | None:
        for role in (role for role in ("value", "text") if role in self.scan.names):
            column = self.column(role, rows)
            if column.filled.any() and (
                role == "value" or 1 < len(column.labels()[1]) <= _MOST_TEXTS
            ):
                missing = (*column.missing, *self.scan.layout.missing_in(name))
                column = replace(column, name=name, missing=missing)
                return self._in_one_unit(column, definition, rows)
        return None

    def _in_one_unit(self, values: Column, definition: Definition, rows: Array) -> Column:
        if "unit" not in self.scan.names:
            if definition.convert:
                raise InputError(
                    f"{values.name!r} converts units, so name their column, as in unit: units."
                )
            return values
        code, texts = self.column("unit", rows).labels()
        units, given = [text.casefold() for text in texts], conversions(definition.convert)
        if unknown := given.keys() - units:
            raise InputError(
                f"No record of {values.name!r} has the unit {min(unknown)!r}. "
                f"{suggest(min(unknown), texts)}"
            )
        counts = pd.Series(np.bincount(code[values.filled] + 1, minlength=len(units) + 1)[1:])
        counts = counts.groupby(units).sum().drop([*given]).sort_values(ascending=False)
        if len(counts := counts[counts > 0]) > 1:
            self.audit.warn(
                "several_units",
                f"The values of {values.name!r} are in several units, which are read as one: "
                f"{', '.join(f'{unit} ({count:,})' for unit, count in counts[:5].items())}.",
                f"List all but one in its definition, as in convert: ['{counts.index[1]} * "
                "FACTOR']. A factor of 1 says that it is the same unit.",
                serious=True,
            )
        if not given:
            return values
        factor, offset = np.array([*(given.get(unit, (1, 0)) for unit in units), (1, 0)])[code].T
        return Column(
            values.name, pd.Series(values.numbers() * factor + offset, values.cells.index)
        )

    def _lengths(
        self, name: str, definition: Definition, rows: Array, time: Array, dated: bool
    ) -> tuple[Array | None, Array | None]:
        """Each record's stop or its supply, if they have either."""
        if definition.supply is not None:
            given = length_of(f"define.{name}.supply", definition.supply, dated)
            self._question_replacing(name, given, rows)
            return None, np.full(len(time), given)
        if "supply" in self.scan.names:
            column = self.column("supply", rows)
            supply = column.numbers()
            if (supply < 0).any():
                remedy = "Correct it, or remove the record and the one that it reverses."
                column.refuse(supply < 0, "has a negative supply", remedy)
            setting = f"records.{self.name}.blank_supply"
            if self.source.blank_supply is not None:
                usual = length_of(setting, self.source.blank_supply, dated)
                supply = np.where(np.isnan(supply), usual, supply)
            if (blank := np.isnan(supply) & ~np.isnan(time)).any() and not blank.all():
                column.refuse(blank, "lacks a supply", f"Give the usual one as {setting}.")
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

    def _question_replacing(self, name: str, given: float, rows: Array) -> None:
        if (
            "supply" not in self.scan.names
            or not (column := self.column("supply", rows)).all_numbers
        ):
            return
        if (differing := np.abs(column.numbers() - given) > 0).mean() > _MANY_SUPPLIES:
            self.audit.warn(
                "supply_replaced",
                f"The supply that {name!r} gives replaces {differing.sum():,} other supplies that "
                "are recorded.",
                f"To fill only the blanks, give it as records.{self.name}.blank_supply instead. To "
                "replace them all, leave the table's supply out.",
                serious=True,
            )


def _in_order(records: Selection) -> Array:
    """By subject and time. Covering records that tie go by length and value, and not by row."""
    order = np.lexsort((records.time, records.subject))
    time = records.time[order]
    if not records.covers or not (time[1:] == time[:-1]).any():
        return order
    keys = [records.supply if records.supply is not None else records.stop]
    if (values := records.values) is not None:
        keys.insert(0, values.numbers() if values.all_numbers else values.labels()[0])
    return np.lexsort((*keys, records.time, records.subject))  # type: ignore[arg-type]


def _number(text: str) -> str:
    return found[1] if (found := _WHOLE.fullmatch(text)) else text
