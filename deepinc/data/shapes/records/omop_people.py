"""Builds the main table of an OMOP study from PERSON and OBSERVATION_PERIOD."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.names import fold
from deepinc.data.shapes.records.omop_tables import (
    OmopFolder,
    as_dates,
    cells_of,
    concept_ids,
    in_table,
    person_ids,
    texts_of,
)
from deepinc.errors import InputError

PERIOD = {"start": "observation_period_start_date", "stop": "observation_period_end_date"}
_SEXES = {8507: "male", 8532: "female"}
_SEX_TEXTS = {"m": "male", "male": "male", "f": "female", "female": "female"}


@dataclass(frozen=True, eq=False)
class People:
    """The people who have a period of observation."""

    main: pd.DataFrame  # a row for each period
    owner: Array  # of each of those rows, as a position in `index`
    index: pd.Index  # of each person_id, as text
    ids: pd.Series[Any]  # for each of them, the cell of the study's id

    def positions(self, chunk: pd.DataFrame) -> Array:
        """Return the person of each row of another table, as a position in `index`, or -1."""
        code, texts = person_ids(chunk)
        return np.append(self.index.get_indexer(texts), -1)[code]

    def days(self, bound: str) -> Array:
        """Return the "start" or "stop" of each period, in days since 1970."""
        return (self.main[bound].to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def read_people(folder: OmopFolder, words: Collection[str] = ()) -> People:
    """Return PERSON joined with OBSERVATION_PERIOD. `words` are the names that the study uses."""
    with in_table("person"):
        person, index = _read_person(folder, words)
        ids = cells_of(person, fold(folder.layout.id or "person_id"))
    folder.audit.notes.append(f"The folder is read as OMOP, with {len(person):,} people.")
    named = {fold(getattr(folder.layout, bound) or bound) for bound in PERIOD}
    if named.isdisjoint([*PERIOD, *PERIOD.values()]):  # the study has its own start and stop
        return People(person, np.arange(len(person)), index, ids)

    with in_table("observation_period"):
        periods = _read_periods(folder, index)
    bounds = {bound: periods[bound].to_numpy() for bound in PERIOD}
    bounds |= {name: bounds[bound] for bound, name in PERIOD.items() if name in words}
    main = person.iloc[periods["person"]].assign(**bounds).reset_index(drop=True)
    observed, owner = np.unique(periods["person"], return_inverse=True)
    if unobserved := len(person) - len(observed):
        folder.audit.warn(
            "no_observation_period",
            f"{unobserved:,} of the {len(person):,} people have no period of observation, and are "
            "left out.",
            "If they were observed, add their periods to OBSERVATION_PERIOD.",
        )
    return People(main, owner, index[observed], ids.iloc[observed])


def _read_person(folder: OmopFolder, words: Collection[str]) -> tuple[pd.DataFrame, pd.Index]:
    """Return PERSON with the columns `born` and `sex`, and its ids.

    Either column is left out if it cannot be read and the study does not use it.
    """
    person = _whole_table(folder, "person", [])
    code, texts = person_ids(person)
    index = pd.Index(np.append(texts, "")[code])
    if (wrong := index.duplicated() | (code < 0)).any():
        remedy = "Give each person one row, with an id of their own."
        Column("person_id", person["person_id"]).refuse(wrong, "is blank or repeated", remedy)
    for name, derive, uses in (("born", _born, {"born", "age"}), ("sex", _sex, {"sex"})):
        try:
            person = person.assign(**{name: derive(folder, person)})
        except InputError:
            if uses & ({*words} - {*person.columns}):
                raise
    return person, index


def _read_periods(folder: OmopFolder, index: pd.Index) -> pd.DataFrame:
    """Return the distinct periods in order, each with its person as a position in `index`."""
    table = _whole_table(folder, "observation_period", ["person_id", *PERIOD.values()])
    code, texts = person_ids(table)
    person = np.append(index.get_indexer(texts), -1)[code]
    known = person >= 0
    if not known.any():
        raise InputError("No period has the id of a person in PERSON. Write the ids alike.")
    if not known.all():
        folder.audit.notes.append(
            f"{(~known).sum():,} of the {len(table):,} periods of observation are for nobody in "
            "PERSON."
        )
    dates = {bound: as_dates(folder.days(table[known], name)) for bound, name in PERIOD.items()}
    periods = pd.DataFrame({"person": person[known]} | dates)
    return periods.drop_duplicates().sort_values(["person", "start"])


def _whole_table(folder: OmopFolder, table: str, wanted: list[str]) -> pd.DataFrame:
    chunks = list(folder.parts(table, wanted))
    if not chunks:
        raise InputError("It is absent or empty, and every study needs it. Add it to the folder.")
    return pd.concat(chunks)


def _born(folder: OmopFolder, person: pd.DataFrame) -> Array:
    """Return each date of birth. An unknown month gives 1 July, and an unknown day the 15th."""
    days = np.full(len(person), np.nan)
    if "birth_datetime" in person:
        days = folder.days(person, "birth_datetime")
    rest = person[np.isnan(days)]
    if len(rest):
        year = folder.column(rest, "year_of_birth").numbers()
        month, day = (folder.numbers(rest, f"{unit}_of_birth") for unit in ("month", "day"))
        has_month = (month >= 1) & (month <= 12)
        day = np.where(has_month, np.where((day >= 1) & (day <= 31), day, 15), 1)
        months = (np.where(year > 0, year, np.nan) - 1970) * 12 + np.where(has_month, month, 7) - 1
        first = (np.datetime64(0, "M") + months.astype("timedelta64[M]")).astype("datetime64[D]")
        days[np.isnan(days)] = (first - np.datetime64(0, "D")) / np.timedelta64(1, "D") + day - 1
    return as_dates(days)


def _sex(folder: OmopFolder, person: pd.DataFrame) -> Array:
    """Return "male", "female" or "other". Where there is no concept, the source value may tell."""
    concept = concept_ids(person, "gender_concept_id")
    sex = pd.Series(concept).map(_SEXES).astype(object).fillna("other").to_numpy(copy=True)
    written = texts_of(person[concept == 0], "gender_source_value")
    sex[concept == 0] = [_SEX_TEXTS.get(text.lower()) for text in written]
    return sex
