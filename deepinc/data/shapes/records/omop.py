"""Turns a folder in the OMOP common data model into a main table and tables of dated records.

Each definition becomes a table of its own, in memory, which holds only the rows that it matches.
The rest of the reader then sees ordinary dated tables. Start at `as_records`, which calls in turn
`omop_people`, `omop_search`, `omop_events` and `omop_checks`. All read through `omop_tables`.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from deepinc.data.arrays import as_list
from deepinc.data.definitions import Entries
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches
from deepinc.data.shapes.records.omop_checks import (
    question_late_deaths,
    question_unnamed_deaths,
    report_search,
)
from deepinc.data.shapes.records.omop_events import as_source, collect_events, names_used
from deepinc.data.shapes.records.omop_people import People, read_people
from deepinc.data.shapes.records.omop_search import Search, resolve_concepts
from deepinc.data.shapes.records.omop_tables import (
    EVENTS,
    FILE_OPTIONS,
    Concepts,
    OmopFolder,
    concept_ids,
    table_files,
)
from deepinc.errors import InputError, suggest
from deepinc.findings import Finding

# With what a proposal needs to look through a folder.
__all__ = [
    "EVENTS",
    "FILE_OPTIONS",
    "Concepts",
    "OmopFolder",
    "People",
    "as_records",
    "concept_ids",
    "is_omop",
    "read_people",
]

# Where concepts are looked for by default. Eras would repeat the records that they are made of.
SEARCHED = tuple(name for name in EVENTS if name not in ("drug_era", "condition_era", "death"))
# Beside a table of people, one of these marks the model. Any study may have a `measurement`.
_DISTINCTIVE = ("observation_period", "concept_ancestor", *(name for name in EVENTS if "_" in name))


def is_omop(table: Any) -> bool:
    """Say whether this is a folder with the table PERSON and another that only OMOP has."""
    if not isinstance(table, str | os.PathLike) or not Path(table).expanduser().is_dir():
        return False
    files = table_files(Path(table).expanduser())
    return "person" in files and any(name in files for name in _DISTINCTIVE)


def as_records(
    table: Any, layout: Layout, texts: Iterable[str]
) -> tuple[pd.DataFrame, Layout, list[Finding], list[str]]:
    """Return the main table, a layout of ordinary dated tables, findings, and the audit's notes.

    `texts` are the names and expressions that the study uses. A whole table of events is loaded
    only if one of them mentions it.
    """
    folder = OmopFolder(Path(table).expanduser(), layout)
    define = dict(layout.define or {})
    texts = [*map(str, texts), *(entry.get("expression", "") for entry in define.values())]
    words = names_used(texts)
    people = read_people(folder, words)
    user_tables, readings = _split_records(layout)

    searches = _definitions(define, user_tables, readings)
    user_names = {fold(name) for name in (*define, *user_tables)}
    code_tables = {fold(name) for name in layout.codes}
    for name in (name for name in EVENTS if name in words and name not in user_names):
        searches.append(Search(name, (name,), covers=name not in code_tables, has_values=False))
    resolve_concepts(folder, searches)
    collect_events(folder, people, searches)

    death = next((search for search in searches if search.is_every_death), None)
    if death is None and "death" not in user_names:
        question_unnamed_deaths(folder, people)
    elif death is not None and not death.rows:
        layout = _without_deaths(death.name, layout, texts, folder)
        searches.remove(death)
        define.pop(death.name, None)
    elif death is not None and layout.stop is None:
        question_late_deaths(death, people, folder.audit)

    concepts = folder.concepts({c for search in searches for c in search.concepts_shown()})
    records = dict(user_tables)
    for search in searches:
        report_search(search, concepts, folder)
        records[search.name] = as_source(search, people, concepts)
        records[search.name] |= _readings_for(search.name, search.rows, readings)
        if search.name in define:
            kept = {k: v for k, v in define[search.name].items() if k not in ("codes", "concepts")}
            define[search.name] = kept | {"records": search.name}
    if not records:
        raise InputError(
            "The study uses no records of the OMOP folder. Define its treatment and outcome, as in "
            "define: {bleeding: {concepts: [192671]}}."
        )
    layout = _with_person_columns(replace(layout, records=records, define=define), people, folder)
    return people.main, layout, folder.audit.findings, folder.audit.notes


def _split_records(layout: Layout) -> tuple[Entries, Entries]:
    """Split `records` into the user's own tables, and settings for the tables made here.

    One such setting is `same_day`.
    """
    user_tables, readings = {}, {}
    made = {*map(fold, layout.define or ()), *EVENTS}
    for name, entry in (layout.records or {}).items():
        if fold(name) in made and not entry.keys() & {"table", "dataset", "time"}:
            readings[fold(name)] = entry
        else:
            user_tables[name] = entry
    return user_tables, readings


def _readings_for(name: str, tables: Iterable[str], readings: Entries) -> dict[str, Any]:
    """Return the settings given for a definition's tables, overridden by those for its name."""
    return {k: v for key in (*tables, fold(name)) for k, v in readings.get(key, {}).items()}


def _definitions(define: Entries, user_tables: Entries, readings: Entries) -> list[Search]:
    """Return a search for each definition that selects from the model's tables.

    A definition that selects from the user's only table gets that table's name in `define`.
    """
    searches = []
    for name, entry in define.items():
        table, concepts = entry.get("records"), entry.get("concepts", ())
        if "expression" in entry:
            continue
        if table is None and not concepts and len(user_tables) == 1:
            define[name] = entry | {"records": next(iter(user_tables))}
            continue
        if table is not None and matches(table, list(user_tables)):
            if concepts:
                raise InputError(
                    f"{name!r} lists concepts, but {table!r} is no OMOP table. Give it codes."
                )
            continue
        if table is None and (not concepts or "codes" in entry):
            raise InputError(
                f"define.{name} needs concepts alone, or else the table to select from, as in "
                "records: condition_occurrence."
            )
        if table is not None and fold(table) not in EVENTS:
            raise InputError(
                f"define.{name}.records must name an OMOP table of events, or one in records. "
                f"{suggest(str(table), [*EVENTS, *user_tables])}"
            )
        if matches(name, list(user_tables)):
            raise InputError(f"{name!r} is both a definition and a table in records. Rename one.")
        tables = SEARCHED if table is None else (fold(table),)
        ignore_dots = _readings_for(name, tables, readings).get("ignore_dots")
        covers = "supply" not in entry
        searches.append(Search(name, tables, concepts, entry.get("codes", ()), ignore_dots, covers))
    return searches


def _without_deaths(name: str, layout: Layout, texts: list[str], folder: OmopFolder) -> Layout:
    """Return the layout for a database with no deaths, which are dropped from `competing`.

    A study that uses them in any other role is refused.
    """
    roles = [*layout.roles.values(), layout.entry, layout.covariates, layout.baseline]
    named = [str(n) for role in (*roles, layout.exclude, layout.codes) for n in as_list(role)]
    if fold(name) in names_used([*named, *(text for text in texts if fold(text) != fold(name))]):
        raise InputError(
            f"The study uses {name!r}, but the database records no deaths: DEATH is absent or "
            "empty. Add that table, or leave deaths out of the study."
        )
    competing = [value for value in layout.competing if fold(value) != fold(name)]
    if len(competing) < len(layout.competing):
        folder.audit.notes.append(
            f"The database records no deaths, so {name!r} is dropped from competing."
        )
    return replace(layout, competing=competing)


def _with_person_columns(layout: Layout, people: People, folder: OmopFolder) -> Layout:
    """Return the layout with the main table's columns in the roles that the user left open."""
    roles: dict[str, Any] = {"id": "person_id", "start": "start", "stop": "stop"}
    if "born" in people.main:
        roles["born"] = "born"
    roles = {role: name for role, name in roles.items() if getattr(layout, role) is None}
    # Such as race_concept_id, which is a label though it looks like a quantity.
    labels = [
        name
        for name in dict.fromkeys(map(fold, (*layout.baseline, *layout.covariates)))
        if name.endswith("_id") and name in people.main and not matches(name, layout.categorical)
    ]
    if labels:
        folder.audit.notes.append(f"The ids in {', '.join(labels)} are read as categories.")
    return replace(layout, categorical=[*layout.categorical, *labels], **roles)
