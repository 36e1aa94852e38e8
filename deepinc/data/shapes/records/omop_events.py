"""Reads the OMOP tables of events, and turns each search's rows into a table of dated records."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array, as_list
from deepinc.data.columns.column import Column
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches
from deepinc.data.shapes.records.omop_people import People
from deepinc.data.shapes.records.omop_search import Search
from deepinc.data.shapes.records.omop_tables import (
    EVENTS,
    Concepts,
    EventColumns,
    OmopFolder,
    as_dates,
    cells_of,
    concept_ids,
    in_table,
    texts_of,
)
from deepinc.errors import InputError

_VALUE, _UNIT, _UNIT_TEXT = "value_as_number", "unit_concept_id", "unit_source_value"


def collect_events(folder: OmopFolder, people: People, searches: list[Search]) -> None:
    """Read each table once, and give every search its rows."""
    defining = _defining_searches(folder.layout, searches)
    for table in EVENTS:
        asking = [search for search in searches if table in search.tables]
        if not asking:
            continue
        try:
            with in_table(table):
                _read_events(folder, table, people, asking, defining)
        except InputError as error:
            # A fault stops the study only in a table that it names, or has records in.
            if any(len(search.tables) == 1 or table in search.rows for search in asking):
                raise
            folder.unreadable[table] = str(error)
            folder.audit.warn(
                "table_not_searched",
                f"{table.upper()} cannot be read, so no concept was looked for there.",
                "Mend it, or give each definition its table, as in records: drug_exposure.",
                private=str(error),
            )


def _defining_searches(layout: Layout, searches: list[Search]) -> list[Search]:
    """Return the searches behind the treatment and the entry, also by way of expressions."""
    expressions = {fold(k): v.get("expression", "") for k, v in (layout.define or {}).items()}
    named = (name for role in (layout.treatment, layout.entry) if role for name in as_list(role))
    names = {fold(name) for name in named}
    while new_names := names_used(expressions.get(name, "") for name in names) - names:
        names |= new_names
    return [search for search in searches if fold(search.name) in names and not search.takes_all]


def names_used(texts: Iterable[str]) -> set[str]:
    """Return the names in these expressions. What stands in quotes is a level, and no name."""
    unquoted = (re.sub(r"""'[^']*'|"[^"]*\"""", " ", fold(text)) for text in texts)
    return {word for text in unquoted for word in (text, *re.findall(r"\w+", text))}


def _read_events(
    folder: OmopFolder, table: str, people: People, asking: list[Search], defining: list[Search]
) -> None:
    """Read one table in chunks, and add its matching rows to each search that is `asking`."""
    columns = EVENTS[table]
    as_codes = [
        search for search in asking if matches(search.name, [*map(str, folder.layout.codes)])
    ]
    by_source = columns.source if any(search.codes for search in asking) else None
    needs_source = any({*search.codes} - {*search.coded_ids} for search in asking)
    by_concept = table != "death" or bool(as_codes) or not all(s.takes_all for s in asking)
    wanted = ["person_id", columns.start, *filter(None, [by_source])]
    if by_concept:
        wanted.append(columns.concept)
    if columns.end and any(search.covers for search in asking):
        wanted += [columns.end, "days_supply"]
    if columns.has_values and any(search.has_values for search in asking):
        wanted += [_VALUE, _UNIT, _UNIT_TEXT]

    for chunk in folder.parts(table, wanted):
        concept = concept_ids(chunk, columns.concept) if by_concept else np.zeros(len(chunk), int)
        sources = None
        if by_source and (by_source in chunk or needs_source):
            sources = Column(by_source, cells_of(chunk, by_source)).labels()
        for search in asking:
            rows = np.flatnonzero(search.matching(table, concept, sources))
            if not len(rows):
                continue
            chunks = search.rows.setdefault(table, [])
            person = people.positions(chunk.iloc[rows])
            search.unlinked += int((person < 0).sum())
            rows, person = rows[person >= 0], person[person >= 0]
            if not len(rows):
                continue
            defines = np.zeros(len(rows), bool)
            # Among codes, the treatment's own would give it away, and everyone has the entry's.
            for other in defining if search in as_codes else ():
                defines |= other.matching(table, concept, sources)[rows]
            events = _events(folder, chunk.iloc[rows], columns, search)
            events |= {"person": person, "concept": concept[rows], "defines": defines}
            chunks.append(pd.DataFrame(events))
            what = f"Records of {search.name!r}"
            limits.require_within(
                sum(map(len, chunks)), limits.ROWS, what, "Use a sample of people."
            )
    for search in asking:
        if not search.rows.get(table):
            search.rows.pop(table, None)


def _events(
    folder: OmopFolder, chunk: pd.DataFrame, columns: EventColumns, search: Search
) -> dict[str, Array]:
    """Return the day of each row, and its last day or its value where the table has those."""
    day = folder.days(chunk, columns.start)
    events = {"day": day}
    if columns.end and search.covers:
        last = (
            folder.days(chunk, columns.end) if columns.end in chunk else np.full(len(day), np.nan)
        )
        events["backward"] = last < day
        if (unknown := ~(last >= day)).any():
            supply = np.ceil(folder.numbers(chunk[unknown], "days_supply"))
            last[unknown] = day[unknown] + np.fmax(supply, 1) - 1
        events["last_day"] = last
    if columns.has_values and search.has_values:
        events["value"] = folder.numbers(chunk, _VALUE)
        events["unit_text"] = texts_of(chunk, _UNIT_TEXT)
        if _UNIT in chunk:
            events["unit_concept"] = concept_ids(chunk, _UNIT)
    return events


def as_source(search: Search, people: People, concepts: Concepts) -> dict[str, Any]:
    """Return the search's rows as an entry of `records`."""
    events = search.events
    frame = {"person_id": people.ids.iloc[events["person"]].array}
    frame["date"] = as_dates(events["day"].to_numpy())
    source: dict[str, Any] = {"id": "person_id", "time": "date"}
    if events["concept"].any():
        code, ids = pd.factorize(
            events["concept"].where((events["concept"] > 0) & ~events["defines"])
        )
        frame["concept"] = pd.Categorical.from_codes(code, [concepts.shown(int(c)) for c in ids])
        source["code"] = "concept"
    if "last_day" in events:
        frame["end_date"] = as_dates(events["last_day"].fillna(events["day"]).to_numpy())
        source |= {"stop": "end_date", "last_day": True}
    if "value" in events and events["value"].notna().any():
        frame[_VALUE] = events["value"].to_numpy()
        source["value"] = _VALUE
        units = _units(events, concepts)
        if (units != "").any():
            frame["unit"] = units
            source["unit"] = "unit"
    return source | {"table": pd.DataFrame(frame)}


def _units(events: pd.DataFrame, concepts: Concepts) -> Array:
    """Return each unit by its concept's symbol, or else as it was written, or else by its id."""
    units = events["unit_text"].fillna("").to_numpy(object, copy=True)
    ids = (
        events["unit_concept"].fillna(0).to_numpy(int) if "unit_concept" in events else np.zeros(0)
    )
    for unit in np.unique(ids[ids > 0]).tolist():
        if concepts.symbols.get(unit):
            units[ids == unit] = concepts.symbols[unit]
        else:
            units[(ids == unit) & (units == "")] = str(unit)
    return units
