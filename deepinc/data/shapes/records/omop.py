"""Turns a folder in the OMOP common data model into a main table and tables of dated records.

Each definition becomes a table of its own, in memory, which holds only the rows that it matches.
The rest of the reader then sees ordinary dated tables. Start at `as_records`.
"""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array, as_list
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import plain_cells
from deepinc.data.columns.column import Column
from deepinc.data.columns.times import instants
from deepinc.data.columns.typed import typed_columns
from deepinc.data.definitions import Entries
from deepinc.data.io.formats import by_ending
from deepinc.data.io.packed import unpacked_name
from deepinc.data.io.tables import open_parts
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches
from deepinc.data.shapes.records.matching import ICD_10
from deepinc.data.shapes.records.scan import (
    Matcher,
    matcher_of,
    matcher_without_dots,
    unmatched_codes,
)
from deepinc.errors import InputError, suggest
from deepinc.findings import Finding


@dataclass(frozen=True)
class EventColumns:
    """The columns of one table of events. They are the same in versions 5.3 and 5.4."""

    concept: str
    start: str
    source: str | None = None  # the code as it was first recorded
    end: str | None = None  # the last day covered, which only drugs have
    has_values: bool = False


EVENTS = {
    "drug_exposure": EventColumns(
        "drug_concept_id", "drug_exposure_start_date", "drug_source_value", "drug_exposure_end_date"
    ),
    "condition_occurrence": EventColumns(
        "condition_concept_id", "condition_start_date", "condition_source_value"
    ),
    "procedure_occurrence": EventColumns(
        "procedure_concept_id", "procedure_date", "procedure_source_value"
    ),
    "measurement": EventColumns(
        "measurement_concept_id", "measurement_date", "measurement_source_value", has_values=True
    ),
    "observation": EventColumns(
        "observation_concept_id", "observation_date", "observation_source_value", has_values=True
    ),
    "device_exposure": EventColumns(
        "device_concept_id", "device_exposure_start_date", "device_source_value"
    ),
    "visit_occurrence": EventColumns("visit_concept_id", "visit_start_date", "visit_source_value"),
    "drug_era": EventColumns("drug_concept_id", "drug_era_start_date", end="drug_era_end_date"),
    "condition_era": EventColumns("condition_concept_id", "condition_era_start_date"),
    "death": EventColumns("cause_concept_id", "death_date", "cause_source_value"),
}
# Where concepts are looked for by default. Eras would repeat the records that they are made of.
SEARCHED = tuple(name for name in EVENTS if name not in ("drug_era", "condition_era", "death"))
FILE_OPTIONS = ("missing", "encoding", "decimal", "date_format", "sheet")
PERIOD = {"start": "observation_period_start_date", "stop": "observation_period_end_date"}
# Beside a table of people, one of these marks the model. Any study may have a `measurement`.
_DISTINCTIVE = ("observation_period", "concept_ancestor", *(name for name in EVENTS if "_" in name))
_VALUE, _UNIT, _UNIT_TEXT = "value_as_number", "unit_concept_id", "unit_source_value"
_SEXES = {8507: "male", 8532: "female"}
_SEX_TEXTS = {"m": "male", "male": "male", "f": "female", "female": "female"}
_CONCEPT_ID = re.compile(r"(\d{1,15})(?:\.0*)?")
_EMPTY = ("The table has no rows.", "The file is empty.")  # how the readers refuse an empty table
MAX_NAMED = 5  # concepts or codes in one message, so that it stays readable
# A death this soon after observation ends probably ended it. The share is the one from which
# other doubts about a study's events are raised.
LATE_DEATH_DAYS, MANY_LATE_DEATHS = 60, 0.05


def is_omop(table: Any) -> bool:
    """Whether this is a folder with the table PERSON and another that only the model has."""
    if not isinstance(table, str | os.PathLike) or not Path(table).expanduser().is_dir():
        return False
    files = _files_in(Path(table).expanduser())
    return "person" in files and any(name in files for name in _DISTINCTIVE)


def as_records(
    table: Any, layout: Layout, texts: Iterable[str]
) -> tuple[pd.DataFrame, Layout, list[Finding], list[str]]:
    """The main table, a layout of ordinary dated tables, findings, and notes for the audit.

    `texts` are the names and expressions that the study uses. A whole table of events is loaded
    only if one of them mentions it.
    """
    folder = OmopFolder(Path(table).expanduser(), layout)
    define = dict(layout.define or {})
    texts = [*map(str, texts), *(entry.get("expression", "") for entry in define.values())]
    words = _words(texts)
    people = read_people(folder, words)
    own, readings = _split_records(layout)

    searches = _definitions(define, own, readings)
    taken = {fold(name) for name in (*define, *own)}
    coded = {fold(name) for name in layout.codes}
    for name in (name for name in EVENTS if name in words and name not in taken):
        searches.append(Search(name, (name,), covers=name not in coded, has_values=False))
    _find_concepts(folder, searches)
    _collect(folder, people, searches)

    death = next((search for search in searches if search.is_every_death), None)
    if death is None and "death" not in taken:
        _question_unnamed_deaths(folder, people)
    elif death is not None and not death.rows:
        layout = _without_deaths(death.name, layout, texts, folder)
        searches.remove(death)
        define.pop(death.name, None)
    elif death is not None and layout.stop is None:
        _question_late_deaths(death, people, folder.audit)

    concepts = folder.concepts({c for search in searches for c in search.concepts_shown()})
    records = dict(own)
    for search in searches:
        _account_for(search, concepts, folder)
        records[search.name] = _as_source(search, people, concepts, folder.audit)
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


def _words(texts: Iterable[str]) -> set[str]:
    """The names in some expressions. What stands in quotes is a level, and no name."""
    unquoted = (re.sub(r"""'[^']*'|"[^"]*\"""", " ", fold(text)) for text in texts)
    return {word for text in unquoted for word in (text, *re.findall(r"\w+", text))}


# The folder and its cells


def _files_in(folder: Path) -> dict[str, list[Path]]:
    """The files and folders that may hold a table, by the table's name in lower case."""
    files = defaultdict(list)
    for path in sorted(folder.iterdir()):
        plain = Path(unpacked_name(path.name).lower())
        if plain.suffix in ("", ".txt") or by_ending(plain.name):
            files[plain.stem].append(path)
    return dict(files)


@contextmanager
def in_table(table: str) -> Iterator[None]:
    """Names the table in any error, since many have columns of the same names."""
    try:
        yield
    except InputError as error:
        remark = " As Parquet, it may be of any size." if "in the file: " in str(error) else ""
        raise InputError(f"In the OMOP table {table.upper()}: {error}{remark}") from None


def _cells(part: pd.DataFrame, name: str) -> pd.Series[Any]:
    count = list(part.columns).count(name)
    if count > 1:
        raise InputError(f"Several columns are called {name!r}. Keep only one.")
    if not count:
        raise InputError(f"There is no column {name!r}. Export the table with it, and its header.")
    return plain_cells(part[name])


def concept_ids(part: pd.DataFrame, name: str) -> Array:
    """A column of concept ids as integers. A blank is 0, which is the model's "no concept"."""
    return np.nan_to_num(Column(name, _cells(part, name)).numbers()).astype(np.int64)


def _texts(part: pd.DataFrame, name: str) -> Array:
    """A column as texts, with "" where it is blank or absent."""
    if name not in part:
        return np.full(len(part), "", object)
    code, texts = Column(name, _cells(part, name)).labels()
    return np.append(texts, "")[code]


def _person_ids(part: pd.DataFrame) -> tuple[Array, Array]:
    """Each row's position among the distinct ids, and those. One table's 7 is another's 7.0."""
    code, texts = Column("person_id", _cells(part, "person_id")).labels(as_written=True)
    return code, np.array([text.removesuffix(".0") for text in texts], object)


def _as_dates(days: Array) -> Array:
    return (days * 86_400).astype("timedelta64[s]") + np.datetime64(0, "s")


@dataclass(frozen=True, eq=False)
class OmopFolder:
    """Reads the model's tables with a study's options for files, such as `date_format`."""

    path: Path
    layout: Layout
    audit: Audit = field(default_factory=Audit)
    # Why each table could not be searched, where no definition names it.
    unreadable: dict[str, str] = field(default_factory=dict)

    @cached_property
    def files(self) -> dict[str, list[Path]]:
        return _files_in(self.path)

    @cached_property
    def _reading(self) -> Layout:
        return Layout(**{option: getattr(self.layout, option) for option in FILE_OPTIONS})

    def parts(self, table: str, wanted: Collection[str]) -> Iterator[pd.DataFrame]:
        """Runs of rows, with names in lower case. An absent or empty table has none."""
        paths = self.files.get(table, [])
        if len(paths) > 1:
            raise InputError(f"Both {paths[0].name} and {paths[1].name} hold it. Keep only one.")
        if not paths:
            return
        # What a reader remarks on a vocabulary's punctuation does not bear on the study.
        audit = Audit() if table.startswith("concept") else self.audit
        try:
            for part in open_parts(paths[0], self._reading, wanted, audit):
                # DuckDB exports a table that was loaded from a bare header with that as its row.
                if len(part) > 1 or part.columns[0] not in ("column0", "column00"):
                    yield part.rename(columns=fold)
        except InputError as error:
            if not str(error).startswith(_EMPTY):
                raise

    def column(self, part: pd.DataFrame, name: str) -> Column:
        cells = _cells(part, name).to_frame(name)
        return typed_columns(cells, [name], self._reading, self.audit)[name]

    def numbers(self, part: pd.DataFrame, name: str) -> Array:
        """NaN where the column is blank or absent."""
        return self.column(part, name).numbers() if name in part else np.full(len(part), np.nan)

    def days(self, part: pd.DataFrame, name: str) -> Array:
        """A column of dates as whole days since 1970, with NaN where it is blank."""
        column = self.column(part, name)
        times, dated = instants(column, self._reading)
        if not dated and not np.isnan(times).all():
            remedy = "If they are written like 20200131, give date_format='%Y%m%d'."
            column.refuse(~np.isnan(times), "should hold dates, but has numbers", remedy)
        return np.floor(times)

    def concepts(self, ids: Collection[int]) -> Concepts:
        """What CONCEPT says of these. A study can do without, so a fault there is only noted."""
        names: dict[int, str] = {}
        symbols: dict[int, str] = {}
        wanted = ["concept_id", "concept_name", "concept_code"]
        try:
            for part in self.parts("concept", wanted) if ids else ():
                listed = concept_ids(part, "concept_id")
                rows = np.isin(listed, list(ids))
                found = listed[rows].tolist()
                names.update(zip(found, _texts(part[rows], "concept_name"), strict=True))
                symbols.update(zip(found, _texts(part[rows], "concept_code"), strict=True))
        except InputError as error:
            self.audit.notes.append(f"CONCEPT cannot be read, so concepts have no names: {error}")
        return Concepts(names, symbols)


@dataclass(frozen=True)
class Concepts:
    names: dict[int, str]
    symbols: dict[int, str]  # each one's code in its own vocabulary, such as mg/dL for a unit

    def shown(self, concept: int) -> str:
        return f"{self.names.get(concept) or 'concept'} ({concept})"


# The main table


@dataclass(frozen=True, eq=False)
class People:
    """Those who have a period of observation."""

    main: pd.DataFrame  # a row for each period
    owner: Array  # of each of those rows, as a position in `index`
    index: pd.Index  # of each person_id, as text
    ids: pd.Series[Any]  # for each of them, the cell of the study's id

    def positions(self, part: pd.DataFrame) -> Array:
        """Whose each row of another table is, or -1."""
        code, texts = _person_ids(part)
        return np.append(self.index.get_indexer(texts), -1)[code]

    def days(self, bound: str) -> Array:
        """The "start" or "stop" of each period, in days since 1970."""
        return (self.main[bound].to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def read_people(folder: OmopFolder, words: Collection[str] = ()) -> People:
    """PERSON joined with OBSERVATION_PERIOD. `words` are the names that the study uses."""
    with in_table("person"):
        person, index = _read_person(folder, words)
        ids = _cells(person, fold(folder.layout.id or "person_id"))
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
    """The table with `born` and `sex`, unless they are unreadable and unused; and its ids."""
    person = _whole_table(folder, "person", [])
    code, texts = _person_ids(person)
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
    """The distinct periods in order, each with its person as a position in `index`."""
    table = _whole_table(folder, "observation_period", ["person_id", *PERIOD.values()])
    code, texts = _person_ids(table)
    person = np.append(index.get_indexer(texts), -1)[code]
    known = person >= 0
    if not known.any():
        raise InputError("No period has the id of a person in PERSON. Write the ids alike.")
    if not known.all():
        folder.audit.notes.append(
            f"{(~known).sum():,} of the {len(table):,} periods of observation are for nobody in "
            "PERSON."
        )
    dates = {bound: _as_dates(folder.days(table[known], name)) for bound, name in PERIOD.items()}
    periods = pd.DataFrame({"person": person[known]} | dates)
    return periods.drop_duplicates().sort_values(["person", "start"])


def _whole_table(folder: OmopFolder, table: str, wanted: list[str]) -> pd.DataFrame:
    parts = list(folder.parts(table, wanted))
    if not parts:
        raise InputError("It is absent or empty, and every study needs it. Add it to the folder.")
    return pd.concat(parts)


def _born(folder: OmopFolder, person: pd.DataFrame) -> Array:
    """Each date of birth. An unknown month gives 1 July, and an unknown day the 15th."""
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
    return _as_dates(days)


def _sex(folder: OmopFolder, person: pd.DataFrame) -> Array:
    """Gives "male", "female" or "other". Where there is no concept, the source value may tell."""
    concept = concept_ids(person, "gender_concept_id")
    sex = pd.Series(concept).map(_SEXES).astype(object).fillna("other").to_numpy(copy=True)
    written = _texts(person[concept == 0], "gender_source_value")
    sex[concept == 0] = [_SEX_TEXTS.get(text.lower()) for text in written]
    return sex


def _with_person_columns(layout: Layout, people: People, folder: OmopFolder) -> Layout:
    """With the main table's columns in the roles that the user left open."""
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


# What to look for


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
    # For each of `concepts`, the ids that it stands for; and for each of those, it and all below.
    meant: dict[str, list[int]] = field(default_factory=dict)
    families: dict[int, Array] = field(default_factory=dict)
    rows: dict[str, list[pd.DataFrame]] = field(default_factory=dict)  # by table
    recorded: set[str] = field(default_factory=set)  # source values that match, dots aside
    strangers: int = 0  # matching rows that are for nobody who is observed

    @property
    def takes_all(self) -> bool:
        return not self.concepts and not self.codes

    @property
    def is_every_death(self) -> bool:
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
        """Whether one of the codes matches. As in any table, a dot means nothing in ICD-10."""
        exact, loose = self._matchers
        if self.ignore_dots or (self.ignore_dots is None and ICD_10.fullmatch(source_value)):
            return loose(source_value)
        return exact(source_value)

    def matching(self, table: str, concept: Array, sources: tuple[Array, Array] | None) -> Array:
        """Which rows match. `sources` has the positions of their source values, and those."""
        if self.takes_all:
            return np.ones(len(concept), bool)
        rows = np.isin(concept, self._descendants)
        if self.codes and table in self.tables:
            rows |= np.isin(concept, list(self.coded_ids.values()))
            if sources is not None:
                position, values = sources
                near = np.array([*map(self._matchers[1], values), False])
                self.recorded.update(values[near[:-1]])
                near[near] = [*map(self.takes, values[near[:-1]])]
                rows |= near[position]
        return rows

    @cached_property
    def found(self) -> pd.DataFrame:
        """All the rows, once the tables have been read."""
        return pd.concat([rows for own in self.rows.values() for rows in own], ignore_index=True)

    def concepts_shown(self) -> set[int]:
        """The concepts whose names the records or the notes will need."""
        ids = {*self.families}
        for column in ("concept", "unit_concept") if self.rows else ():
            if column in self.found:
                ids.update(self.found[column].dropna().unique().astype(int).tolist())
        return ids - {0}


def _split_records(layout: Layout) -> tuple[Entries, Entries]:
    """The user's own tables of records; and settings such as `same_day` for those made here."""
    own, readings = {}, {}
    made = {*map(fold, layout.define or ()), *EVENTS}
    for name, entry in (layout.records or {}).items():
        if fold(name) in made and not entry.keys() & {"table", "dataset", "time"}:
            readings[fold(name)] = entry
        else:
            own[name] = entry
    return own, readings


def _readings_for(name: str, tables: Iterable[str], readings: Entries) -> dict[str, Any]:
    """The settings given for a definition's tables and, above those, for its own name."""
    return {k: v for key in (*tables, fold(name)) for k, v in readings.get(key, {}).items()}


def _definitions(define: Entries, own: Entries, readings: Entries) -> list[Search]:
    """A search for each definition that selects from the model's tables.

    A definition that selects from the user's only table gets that table's name in `define`.
    """
    searches = []
    for name, entry in define.items():
        table, concepts = entry.get("records"), entry.get("concepts", ())
        if "expression" in entry:
            continue
        if table is None and not concepts and len(own) == 1:
            define[name] = entry | {"records": next(iter(own))}
            continue
        if table is not None and matches(table, list(own)):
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
                f"{suggest(str(table), [*EVENTS, *own])}"
            )
        if matches(name, list(own)):
            raise InputError(f"{name!r} is both a definition and a table in records. Rename one.")
        tables = SEARCHED if table is None else (fold(table),)
        ignore_dots = _readings_for(name, tables, readings).get("ignore_dots")
        covers = "supply" not in entry
        searches.append(Search(name, tables, concepts, entry.get("codes", ()), ignore_dots, covers))
    return searches


def _find_concepts(folder: OmopFolder, searches: list[Search]) -> None:
    """Give each search the ids that its concepts stand for, and their descendants."""
    asked = {concept for search in searches for concept in search.concepts}
    if not asked:
        return
    meant = {text: [int(found[1])] for text in asked if (found := _CONCEPT_ID.fullmatch(text))}
    if names := asked - meant.keys():
        meant |= _ids_of_names(folder, names)
    families = _families(folder, {concept for ids in meant.values() for concept in ids})
    for search in searches:
        search.meant = {text: meant[text] for text in search.concepts}
        search.families = {c: families[c] for ids in search.meant.values() for c in ids}


def _ids_of_names(folder: OmopFolder, names: set[str]) -> dict[str, list[int]]:
    """Every concept of each name. Only those that records use, or their ancestors, will match."""
    ids = defaultdict(list)
    with in_table("concept"):
        if "concept" not in folder.files:
            raise InputError(
                f"It is absent, so {min(names)!r} cannot be looked up. Add it, or give the "
                "concept's id."
            )
        for part in folder.parts("concept", ["concept_id", "concept_name"]):
            written = _lowered(_cells(part, "concept_name"))
            rows = written.isin([name.strip().lower() for name in names]).to_numpy()
            found = concept_ids(part[rows], "concept_id").tolist()
            for name, concept in zip(written[rows], found, strict=True):
                ids[name].append(concept)
    for name in sorted(names):
        if name.strip().lower() not in ids:
            raise InputError(f"No concept is called {name!r}. {_near_names(folder, name)}")
    return {name: ids[name.strip().lower()] for name in names}


def _lowered(cells: pd.Series[Any]) -> pd.Series[str]:
    return cells.astype("string").fillna("").str.strip().str.lower()


def _near_names(folder: OmopFolder, name: str) -> str:
    """A sentence that offers a name which holds this one, or begins like it."""
    name, near = name.strip().lower(), []
    for part in folder.parts("concept", ["concept_name"]):
        written = _lowered(part["concept_name"])
        alike = written.str.contains(name, regex=False) | written.str.startswith(name[:3])
        near += written[alike].tolist()
    if not near:
        return "Give its whole name as it stands in CONCEPT, or its id."
    return suggest(name, sorted(near, key=lambda text: (name not in text, len(text)))[:1000])


def _families(folder: OmopFolder, ids: set[int]) -> dict[int, Array]:
    """Each of these concepts, with its descendants."""
    families = {concept: np.array([concept]) for concept in ids}
    columns, has_rows = ["ancestor_concept_id", "descendant_concept_id"], False
    with in_table("concept_ancestor"):
        for part in folder.parts("concept_ancestor", columns):
            ancestor, has_rows = concept_ids(part, columns[0]), True
            rows = np.isin(ancestor, list(ids))
            descendants = pd.Series(concept_ids(part[rows], columns[1]))
            for concept, own in descendants.groupby(ancestor[rows]):
                families[concept] = np.union1d(families[concept], own[own > 0])
    if not has_rows:
        folder.audit.warn(
            "no_concept_ancestor",
            "CONCEPT_ANCESTOR is absent or empty, so concepts do not include their descendants. "
            "An ingredient then misses the records of its products.",
            "Add that table to the folder, or list every concept that counts.",
        )
    return families


def _defining(layout: Layout, searches: list[Search]) -> list[Search]:
    """The searches behind the treatment and the entry, also by way of expressions."""
    expressions = {fold(k): v.get("expression", "") for k, v in (layout.define or {}).items()}
    named = (name for role in (layout.treatment, layout.entry) if role for name in as_list(role))
    names = {fold(name) for name in named}
    while more := _words(expressions.get(name, "") for name in names) - names:
        names |= more
    return [search for search in searches if fold(search.name) in names and not search.takes_all]


# Reading the events


def _collect(folder: OmopFolder, people: People, searches: list[Search]) -> None:
    """Read each table once, and give every search its rows."""
    defining = _defining(folder.layout, searches)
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


def _read_events(
    folder: OmopFolder, table: str, people: People, asking: list[Search], defining: list[Search]
) -> None:
    columns = EVENTS[table]
    coded = [search for search in asking if matches(search.name, [*map(str, folder.layout.codes)])]
    by_source = columns.source if any(search.codes for search in asking) else None
    needs_source = any({*search.codes} - {*search.coded_ids} for search in asking)
    by_concept = table != "death" or bool(coded) or not all(s.takes_all for s in asking)
    wanted = ["person_id", columns.start, *filter(None, [by_source])]
    if by_concept:
        wanted.append(columns.concept)
    if columns.end and any(search.covers for search in asking):
        wanted += [columns.end, "days_supply"]
    if columns.has_values and any(search.has_values for search in asking):
        wanted += [_VALUE, _UNIT, _UNIT_TEXT]

    for part in folder.parts(table, wanted):
        concept = concept_ids(part, columns.concept) if by_concept else np.zeros(len(part), int)
        sources = None
        if by_source and (by_source in part or needs_source):
            sources = Column(by_source, _cells(part, by_source)).labels()
        for search in asking:
            rows = np.flatnonzero(search.matching(table, concept, sources))
            if not len(rows):
                continue
            kept = search.rows.setdefault(table, [])
            person = people.positions(part.iloc[rows])
            search.strangers += int((person < 0).sum())
            rows, person = rows[person >= 0], person[person >= 0]
            if not len(rows):
                continue
            defines = np.zeros(len(rows), bool)
            # Among codes, the treatment's own would give it away, and everyone has the entry's.
            for other in defining if search in coded else ():
                defines |= other.matching(table, concept, sources)[rows]
            events = _events(folder, part.iloc[rows], columns, search)
            events |= {"person": person, "concept": concept[rows], "defines": defines}
            kept.append(pd.DataFrame(events))
            what = f"Records of {search.name!r}"
            limits.require_within(sum(map(len, kept)), limits.ROWS, what, "Use a sample of people.")
    for search in asking:
        if not search.rows.get(table):
            search.rows.pop(table, None)


def _events(
    folder: OmopFolder, part: pd.DataFrame, columns: EventColumns, search: Search
) -> dict[str, Array]:
    """The day of each row, and its last day or its value where the table has those."""
    day = folder.days(part, columns.start)
    events = {"day": day}
    if columns.end and search.covers:
        last = folder.days(part, columns.end) if columns.end in part else np.full(len(day), np.nan)
        events["backward"] = last < day
        if (unknown := ~(last >= day)).any():
            supply = np.ceil(folder.numbers(part[unknown], "days_supply"))
            last[unknown] = day[unknown] + np.fmax(supply, 1) - 1
        events["last_day"] = last
    if columns.has_values and search.has_values:
        events["value"] = folder.numbers(part, _VALUE)
        events["unit_text"] = _texts(part, _UNIT_TEXT)
        if _UNIT in part:
            events["unit_concept"] = concept_ids(part, _UNIT)
    return events


def _as_source(search: Search, people: People, concepts: Concepts, audit: Audit) -> dict[str, Any]:
    """The search's rows as an entry of `records`."""
    found = search.found
    frame = {"person_id": people.ids.iloc[found["person"]].array}
    frame["date"] = _as_dates(found["day"].to_numpy())
    source: dict[str, Any] = {"id": "person_id", "time": "date"}
    if found["concept"].any():
        code, ids = pd.factorize(found["concept"].where((found["concept"] > 0) & ~found["defines"]))
        frame["concept"] = pd.Categorical.from_codes(code, [concepts.shown(int(c)) for c in ids])
        source["code"] = "concept"
    if "last_day" in found:
        _question_cover(search, audit)
        frame["end_date"] = _as_dates(found["last_day"].fillna(found["day"]).to_numpy())
        source |= {"stop": "end_date", "last_day": True}
    if "value" in found and found["value"].notna().any():
        frame[_VALUE] = found["value"].to_numpy()
        source["value"] = _VALUE
        units = _units(found, concepts)
        if (units != "").any():
            frame["unit"] = units
            source["unit"] = "unit"
    return source | {"table": pd.DataFrame(frame)}


def _units(found: pd.DataFrame, concepts: Concepts) -> Array:
    """Each unit by its concept's symbol, or else as it was written, or else by its id."""
    units = found["unit_text"].fillna("").to_numpy(object, copy=True)
    ids = found["unit_concept"].fillna(0).to_numpy(int) if "unit_concept" in found else np.zeros(0)
    for unit in np.unique(ids[ids > 0]).tolist():
        if concepts.symbols.get(unit):
            units[ids == unit] = concepts.symbols[unit]
        else:
            units[(ids == unit) & (units == "")] = str(unit)
    return units


# What to tell the user


def _listed(texts: Sequence[str]) -> str:
    more = f" and {len(texts) - MAX_NAMED:,} more" if len(texts) > MAX_NAMED else ""
    return ", ".join(texts[:MAX_NAMED]) + more


def _account_for(search: Search, concepts: Concepts, folder: OmopFolder) -> None:
    """Note what a search found. Refuse one that found nothing, and warn of any idle concept."""
    if not search.rows:
        raise InputError(_nothing_found(search, concepts, folder))
    audit, name = folder.audit, search.name
    present = set(search.found["concept"].unique().tolist())
    if not search.takes_all:
        used = {c for c, family in search.families.items() if not present.isdisjoint(family)}
        named = [concepts.shown(concept) for concept in search.families if concept in used]
        counts = (f"{sum(map(len, own)):,} in {t.upper()}" for t, own in search.rows.items())
        what = f"{_listed(named)}, with any descendants"
        if not named:
            what = f"the codes {_listed(search.codes)}"
        audit.notes.append(
            f"{name!r} is {what}. Its records are {' and '.join(counts)}, with "
            f"{len(present - {0}):,} concept(s)."
        )
        _question_concepts(search, used, concepts, audit)
        _question_codes(search, present, audit)
    if search.strangers:
        audit.notes.append(
            f"{search.strangers:,} further records of {name!r} are for nobody who is observed."
        )


def _nothing_found(search: Search, concepts: Concepts, folder: OmopFolder) -> str:
    where = search.tables[0].upper() if len(search.tables) == 1 else "any table of events"
    if len(search.tables) == 1 and search.tables[0] not in folder.files:
        return f"{search.name!r} needs the table {where}, which is not in the folder. Add it."
    if search.strangers:
        return (
            f"All {search.strangers:,} records of {search.name!r} are for people without a period "
            "of observation. Check that the tables write person_id alike."
        )
    if search.takes_all:
        return f"{search.name!r} has no records, since {where} is empty. Leave it out."
    asked = _listed([*map(concepts.shown, search.families), *map(repr, search.codes)])
    problem = f"Nobody has a record of {search.name!r}, which is {asked}, in {where}."
    if len(search.tables) > 1 and folder.unreadable:
        return f"{problem} But not all can be read. {' '.join(folder.unreadable.values())}"
    if search.codes:
        return f"{problem} A code is a source value, where * stands for any text, or a concept id."
    if "concept_ancestor" not in folder.files:
        return f"{problem} Add CONCEPT_ANCESTOR to the folder, so that descendants count too."
    return (
        f"{problem} Give standard concepts, of which `deepinc check FOLDER` lists the commonest. "
        "For a source code such as ICD-10, give codes and records instead."
    )


def _question_concepts(search: Search, used: set[int], concepts: Concepts, audit: Audit) -> None:
    """Warn of concepts that nobody has, and of a name that stands for several in the records."""
    if idle := [ids[0] for ids in search.meant.values() if used.isdisjoint(ids)]:
        audit.warn(
            "unmatched_concept",
            f"Nobody has a record of {_listed([*map(concepts.shown, idle)])}, in {search.name!r}.",
            "Check that each is a standard concept, or leave it out.",
        )
    for text, ids in search.meant.items():
        if len(meanings := sorted(used.intersection(ids))) > 1:
            audit.warn(
                "ambiguous_concept",
                f"In {search.name!r}, {text!r} is the name of the concepts "
                f"{_listed([*map(str, meanings)])}, and the records of all are taken.",
                "To choose, give the ids instead.",
            )


def _question_codes(search: Search, present: set[int], audit: Audit) -> None:
    """Warn of codes that nobody has, and of source values that only a dot keeps out."""
    taken = set(filter(search.takes, search.recorded))
    unmatched = unmatched_codes(search.codes, taken, matcher_without_dots)
    if idle := [repr(code) for code in unmatched if search.coded_ids.get(code) not in present]:
        audit.warn(
            "unmatched_code",
            f"No record of {search.tables[0].upper()} has the code(s) {_listed(idle)} of "
            f"{search.name!r}.",
            "Correct them, or leave them out.",
        )
    if search.ignore_dots is None and (others := search.recorded - taken):
        audit.warn(
            "ignore_dots",
            f"Some source values differ from a code of {search.name!r} only by a dot, and are not "
            "counted.",
            f"If they are the same codes, give records.{search.name}.ignore_dots=true; if not, "
            "false confirms it.",
            private=f"One is {min(others)!r}.",
        )


def _question_cover(search: Search, audit: Audit) -> None:
    found = search.found
    if backward := int(found["backward"].sum()):
        audit.warn(
            "end_before_start",
            f"{backward:,} drug records of {search.name!r} end before they start. Each covers its "
            "days_supply instead, or else one day.",
            "Correct their end dates, or give the definition a supply.",
        )
    if others := int(found["backward"].isna().sum()):
        audit.warn(
            "drugs_among_events",
            f"{search.name!r} has drug records, which cover time, so each of its {others:,} other "
            "records covers only its own day.",
            "Name one table as its records, or give it a supply for all.",
        )


def _without_deaths(name: str, layout: Layout, texts: list[str], folder: OmopFolder) -> Layout:
    """For a database with no deaths. They can be dropped from `competing`, and nowhere else."""
    roles = [*layout.roles.values(), layout.entry, layout.covariates, layout.baseline]
    named = [str(n) for role in (*roles, layout.exclude, layout.codes) for n in as_list(role)]
    if fold(name) in _words([*named, *(text for text in texts if fold(text) != fold(name))]):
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


def _question_unnamed_deaths(folder: OmopFolder, people: People) -> None:
    try:
        parts = folder.parts("death", ["person_id"])
        died = {person for part in parts for person in people.positions(part)} - {-1}
    except InputError as error:
        folder.audit.notes.append(f"DEATH, which the study does not use, cannot be read: {error}")
        return
    if died:
        folder.audit.warn(
            "deaths_as_leaving",
            f"{len(died):,} people have died, and the study does not name death. So they count as "
            "leaving, and the estimates are those of a world in which nobody dies.",
            "Give competing=[death], or make death part of the outcome.",
        )


def _question_late_deaths(death: Search, people: People, audit: Audit) -> None:
    """Warn if many deaths fall just after the last period of observation, and so are not seen."""
    last = pd.Series(people.days("stop")).groupby(people.owner).max()
    died = death.found.groupby("person")["day"].min()
    delay = died - last[died.index]
    late = (delay > 0) & (delay <= LATE_DEATH_DAYS)
    if late.mean() >= MANY_LATE_DEATHS:
        audit.warn(
            "deaths_after_observation",
            f"{late.sum():,} of the {len(died):,} deaths fall up to {LATE_DEATH_DAYS} days after "
            "the person's observation ends, so they count as leaving.",
            "If death is what ended those periods, move their ends in OBSERVATION_PERIOD to the "
            "date of death.",
        )
