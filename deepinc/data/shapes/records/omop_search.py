"""Says which OMOP records a definition asks for: its concepts, their descendants, or its codes."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.shapes.records.omop_tables import (
    OmopFolder,
    cells_of,
    concept_ids,
    in_table,
)
from deepinc.data.shapes.records.scan import (
    ICD_10,
    Matcher,
    matcher_of,
    matcher_without_dots,
)
from deepinc.errors import InputError, suggest

_CONCEPT_ID = re.compile(r"(\d{1,15})(?:\.0*)?")


@dataclass(eq=False)
class Search:
    """One definition or whole table: the rows that it asks for, and those found so far."""

    name: str
    tables: tuple[str, ...]
    concepts: Sequence[str] = ()  # as the user wrote them
    codes: Sequence[str] = ()
    ignore_dots: bool | None = None
    covers: bool = True  # whether drugs' end dates are read
    has_values: bool = True  # whether measurements' values are
    ids_by_concept: dict[str, list[int]] = field(default_factory=dict)  # for each of `concepts`
    families: dict[int, Array] = field(default_factory=dict)  # each of those ids, with descendants
    rows: dict[str, list[pd.DataFrame]] = field(default_factory=dict)  # by table
    recorded: set[str] = field(default_factory=set)  # source values that match, dots aside
    unlinked: int = 0  # matching rows that are for nobody who is observed

    @property
    def takes_all(self) -> bool:
        """Whether it asks for every row of its table."""
        return not self.concepts and not self.codes

    @property
    def is_every_death(self) -> bool:
        """Whether it asks for the whole of DEATH."""
        return self.takes_all and self.tables == ("death",)

    @cached_property
    def _descendants(self) -> Array:
        return np.concatenate([np.zeros(0, np.int64), *self.families.values()])

    @cached_property
    def coded_ids(self) -> dict[str, int]:
        """The codes that could be concept ids. A pattern such as 250* is never one."""
        return {code: int(code) for code in self.codes if re.fullmatch(r"[1-9]\d{0,14}", code)}

    @cached_property
    def _matchers(self) -> tuple[Matcher, Matcher]:
        return matcher_of(self.codes), matcher_without_dots(self.codes)

    def takes(self, source_value: str) -> bool:
        """Say whether one of the codes matches. As in any table, a dot means nothing in ICD-10."""
        exact, loose = self._matchers
        if self.ignore_dots or (self.ignore_dots is None and ICD_10.fullmatch(source_value)):
            return loose(source_value)
        return exact(source_value)

    def matching(self, table: str, concept: Array, sources: tuple[Array, Array] | None) -> Array:
        """Return which rows match, and add any source values that nearly do to `recorded`.

        `sources` has each row's position among the distinct source values, and those values.
        """
        if self.takes_all:
            return np.ones(len(concept), bool)
        rows = np.isin(concept, self._descendants)
        if self.codes and table in self.tables:
            rows |= np.isin(concept, list(self.coded_ids.values()))
            if sources is not None:
                position, values = sources
                _, loose = self._matchers
                near = np.array([*map(loose, values), False])  # the last is for a blank
                self.recorded.update(values[near[:-1]])
                near[near] = [*map(self.takes, values[near[:-1]])]
                rows |= near[position]
        return rows

    @cached_property
    def events(self) -> pd.DataFrame:
        """All the matching rows, once the tables have been read."""
        return pd.concat(
            [rows for chunks in self.rows.values() for rows in chunks], ignore_index=True
        )

    def concepts_shown(self) -> set[int]:
        """Return the concepts whose names the records or the notes will need."""
        ids = {*self.families}
        for column in ("concept", "unit_concept") if self.rows else ():
            if column in self.events:
                ids.update(self.events[column].dropna().unique().astype(int).tolist())
        return ids - {0}


def resolve_concepts(folder: OmopFolder, searches: list[Search]) -> None:
    """Give each search the ids that its concepts stand for, and their descendants."""
    asked = {concept for search in searches for concept in search.concepts}
    if not asked:
        return
    ids_by_concept = {
        text: [int(match[1])] for text in asked if (match := _CONCEPT_ID.fullmatch(text))
    }
    if names := asked - ids_by_concept.keys():
        ids_by_concept |= _ids_of_names(folder, names)
    families = _with_descendants(
        folder, {concept for ids in ids_by_concept.values() for concept in ids}
    )
    for search in searches:
        search.ids_by_concept = {text: ids_by_concept[text] for text in search.concepts}
        search.families = {c: families[c] for ids in search.ids_by_concept.values() for c in ids}


def _ids_of_names(folder: OmopFolder, names: set[str]) -> dict[str, list[int]]:
    """Return the ids of every concept that has each of these names.

    Only those that records use, or their ancestors, will match.
    """
    ids = defaultdict(list)
    with in_table("concept"):
        if "concept" not in folder.files:
            raise InputError(
                f"It is absent, so {min(names)!r} cannot be looked up. Add it, or give the "
                "concept's id."
            )
        for chunk in folder.parts("concept", ["concept_id", "concept_name"]):
            written = _lowered(cells_of(chunk, "concept_name"))
            rows = written.isin([name.strip().lower() for name in names]).to_numpy()
            concepts = concept_ids(chunk[rows], "concept_id").tolist()
            for name, concept in zip(written[rows], concepts, strict=True):
                ids[name].append(concept)
    for name in sorted(names):
        if name.strip().lower() not in ids:
            raise InputError(f"No concept is called {name!r}. {_near_names(folder, name)}")
    return {name: ids[name.strip().lower()] for name in names}


def _lowered(cells: pd.Series[Any]) -> pd.Series[str]:
    return cells.astype("string").fillna("").str.strip().str.lower()


MAX_NAMES_COMPARED = 1000  # with a misspelt one; a vocabulary may have millions


def _near_names(folder: OmopFolder, name: str) -> str:
    """Return a sentence that offers a name which holds this one, or begins like it."""
    name, near = name.strip().lower(), []
    for chunk in folder.parts("concept", ["concept_name"]):
        written = _lowered(chunk["concept_name"])
        alike = written.str.contains(name, regex=False) | written.str.startswith(name[:3])
        near += written[alike].tolist()
    if not near:
        return "Give its whole name as it stands in CONCEPT, or its id."
    return suggest(
        name, sorted(near, key=lambda text: (name not in text, len(text)))[:MAX_NAMES_COMPARED]
    )


def _with_descendants(folder: OmopFolder, ids: set[int]) -> dict[int, Array]:
    """Return, for each of these concepts, its own id and those of its descendants."""
    families = {concept: np.array([concept]) for concept in ids}
    columns, has_rows = ["ancestor_concept_id", "descendant_concept_id"], False
    with in_table("concept_ancestor"):
        for chunk in folder.parts("concept_ancestor", columns):
            ancestor, has_rows = concept_ids(chunk, columns[0]), True
            rows = np.isin(ancestor, list(ids))
            descendants = pd.Series(concept_ids(chunk[rows], columns[1]))
            for concept, below in descendants.groupby(ancestor[rows]):
                families[concept] = np.union1d(families[concept], below[below > 0])
    if not has_rows:
        folder.audit.warn(
            "no_concept_ancestor",
            "CONCEPT_ANCESTOR is absent or empty, so concepts do not include their descendants. "
            "An ingredient then misses the records of its products.",
            "Add that table to the folder, or list every concept that counts.",
        )
    return families
