"""Selects the records that a definition's codes match."""

from __future__ import annotations

import re
from collections.abc import Callable
from difflib import get_close_matches

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.codes import MIN_CARRIERS
from deepinc.data.definitions import Definition
from deepinc.data.durations import length_of
from deepinc.data.shapes.records.linkage import RecordTable
from deepinc.data.shapes.records.readings import READINGS
from deepinc.data.shapes.records.scan import (
    ICD_10,
    matcher_of,
    matcher_without_dots,
    unmatched_codes,
)
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.records.supplies import read_lengths
from deepinc.data.shapes.records.units import read_values
from deepinc.errors import InputError


def select_records(
    table: RecordTable, name: str, definition: Definition, static: bool
) -> tuple[Selection, bool | None]:
    """Return a definition's records, and whether their times are dates (None if none has one).

    With `static`, a record without a time is kept, and comes before all others.
    """
    matched = matching_rows(table, name, definition)
    rows = matched & (table.subject >= 0)
    time, dated = table.times("time", rows)
    timeless = np.isnan(time)
    if not rows.any() or (definition.codes and timeless.all() and not static):
        raise InputError(
            f"{name!r} matches {matched.sum():,} records, but none has a time and belongs to "
            "a subject of the main table. Widen its codes, or leave it out."
        )
    kept = table.scan.kept
    code = kept["code"].to_numpy()[rows] if "code" in kept else np.full(len(time), -1)
    stop, supply = read_lengths(table, name, definition, rows, time, dated)
    selection = Selection(
        name=name,
        subject=table.subject[rows],
        time=np.where(timeless, -np.inf, time),
        code=code,
        codes=np.append(table.scan.codes.index.to_numpy(object), ""),
        values=read_values(table, name, definition, rows),
        stop=stop,
        supply=supply,
        grace=length_of(f"define.{name}.grace", definition.grace or 0, dated),
        table=table.name,
        dated=dated,
        supply_column=table.scan.names.get("supply", ""),
    )
    if selection.grace and not selection.covers:
        raise InputError(
            f"{name!r} has a grace, but its records have no length. Name their supply or stop "
            f"in the records {table.name!r}, or give {name!r} a supply."
        )
    order = _in_order(selection)
    unused = timeless & (not static or selection.covers)
    selection = selection.take(order[~unused[order]])
    selection = _with_readings(table, selection)
    subjects = np.count_nonzero(np.bincount(selection.subject))
    unlinked = matched.sum() - rows.sum()
    counts = int(matched.sum()), int(subjects), int(unlinked), int(unused.sum())
    # The last field counts the records after the stop, which `form_cohort` fills in.
    table.audit.cutting.matches.append((name, table.name, *counts, 0))
    return selection, None if timeless.all() else dated


def matching_rows(table: RecordTable, name: str, definition: Definition) -> Array:
    """Return which kept records the definition matches, and warn of codes that match none."""
    if not definition.codes:
        return np.ones(len(table.scan.kept), bool)
    codes = table.scan.codes.index[table.scan.codes > 0]
    matcher = matcher_without_dots if _ignores_dots(table, name, definition) else matcher_of
    unmatched = unmatched_codes(definition.codes, codes, matcher)
    if unmatched:
        problem = f"No record of {table.name!r} has the code {unmatched[0]!r} of {name!r}."
        if len(unmatched) > 1:
            problem += f" In all, {len(unmatched):,} of its codes have no record."
        if len(unmatched) == len(definition.codes):
            raise InputError(f"{problem} {_suggest_codes(table, unmatched[0])}")
        remedy = "Correct it, or leave it out."
        table.audit.warn(
            "unmatched_code", problem, remedy, private=_suggest_codes(table, unmatched[0])
        )
    return _rows_with_code(table, matcher(definition.codes))


def _rows_with_code(table: RecordTable, matches: Callable[[str], bool]) -> Array:
    """Return which kept records have a code that `matches` accepts."""
    wanted = [*map(matches, table.scan.codes.index)]
    return np.append(wanted, False).astype(bool)[table.scan.kept["code"]]


def _ignores_dots(table: RecordTable, name: str, definition: Definition) -> bool:
    """Say whether codes that differ only by a dot are the same.

    In ICD-10 the dot has one place, so it means nothing. Other such codes get a warning.
    """
    if table.source.ignore_dots is not None:
        return table.source.ignore_dots
    exact, loose = matcher_of(definition.codes), matcher_without_dots(definition.codes)
    others = {code for code in table.scan.codes.index if loose(code) and not exact(code)}
    if not others:
        return False
    rows = _rows_with_code(table, others.__contains__) & (table.subject >= 0)
    subjects = len(np.unique(table.subject[rows]))
    setting = f"records.{table.name}.ignore_dots"
    if all(map(ICD_10.fullmatch, others)):
        table.audit.notes.append(
            f"{name!r} also takes its codes as they are written with or without a dot, for "
            f"{subjects:,} subjects; {setting}=false would not."
        )
        return True
    if subjects:
        table.audit.warn(
            "ignore_dots",
            f"{subjects:,} subjects have a code that differs from one of {name!r} only by a "
            "dot, and it is not counted.",
            f"If it is the same code, give {setting}=true; if not, false confirms it.",
            serious=subjects >= MIN_CARRIERS,
            private=f"One is {min(others)!r}.",
        )
    return False


MAX_CODES_COMPARED = 20_000  # the commonest; to compare spellings is slow
MAX_SUGGESTED = 5  # codes in one message


def _suggest_codes(table: RecordTable, code: str) -> str:
    """Return a sentence that offers the table's codes nearest to this one."""
    known = {text.casefold(): text for text in table.scan.codes.sort_values(ascending=False).index}
    known.pop("", None)
    if not known:
        return f"Column {table.scan.names['code']!r} is empty."
    stem = code.casefold().strip("*")
    bare = re.sub(r"\W", "", stem).lstrip("0")
    near = [text for text in known if bare and bare in re.sub(r"\W", "", text)]
    near = near or get_close_matches(stem, list(known)[:MAX_CODES_COMPARED], MAX_SUGGESTED, 0.5)
    listed = ", ".join(repr(known[text]) for text in (near or list(known))[:MAX_SUGGESTED])
    return f"{'Near codes' if near else 'The commonest'} are {listed}; * stands for any text."


def _with_readings(table: RecordTable, selection: Selection) -> Selection:
    """Apply each reading other than the usual that a setting, or the records, call for."""
    for reading in READINGS:
        chosen = getattr(table.source, reading.setting)
        if chosen is None and reading.is_open(selection) and reading.is_plain(selection):
            table.audit.notes.append(
                f"By their pattern, the records of {selection.name!r} are read "
                f"{reading.otherwise}; records.{table.name}.{reading.setting} chooses."
            )
            chosen = reading.other
        if chosen == reading.other:
            selection = reading.read_otherwise(selection)
    return selection


def _in_order(records: Selection) -> Array:
    """Return the order by subject and time.

    Covering records that tie go by length and value, so that the order of the rows changes nothing.
    """
    order = np.lexsort((records.time, records.subject))
    time = records.time[order]
    if not records.covers or not (time[1:] == time[:-1]).any():
        return order
    keys = [records.supply if records.supply is not None else records.stop]
    if (values := records.values) is not None:
        keys.insert(0, values.numbers() if values.all_numbers else values.labels()[0])
    return np.lexsort((*keys, records.time, records.subject))  # type: ignore[arg-type]
