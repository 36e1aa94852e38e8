"""Describes the tables of the OMOP common data model, and reads them from a folder in chunks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.times import instants
from deepinc.data.columns.typed import typed_columns
from deepinc.data.columns.values import plain_cells
from deepinc.data.io.formats import by_ending
from deepinc.data.io.packed import unpacked_name
from deepinc.data.io.tables import open_parts
from deepinc.data.layout import Layout
from deepinc.data.names import fold
from deepinc.errors import InputError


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

FILE_OPTIONS = ("missing", "encoding", "decimal", "date_format", "sheet")
_EMPTY_MESSAGES = ("The table has no rows.", "The file is empty.")  # the readers' own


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
        """The paths that may hold each table."""
        return table_files(self.path)

    @cached_property
    def _reading(self) -> Layout:
        return Layout(**{option: getattr(self.layout, option) for option in FILE_OPTIONS})

    def parts(self, table: str, wanted: Collection[str]) -> Iterator[pd.DataFrame]:
        """Yield a table in chunks, with names in lower case. An absent or empty table has none."""
        paths = self.files.get(table, [])
        if len(paths) > 1:
            raise InputError(f"Both {paths[0].name} and {paths[1].name} hold it. Keep only one.")
        if not paths:
            return
        # What a reader remarks on a vocabulary's punctuation does not bear on the study.
        audit = Audit() if table.startswith("concept") else self.audit
        try:
            for chunk in open_parts(paths[0], self._reading, wanted, audit):
                # DuckDB exports a table that was loaded from a bare header with that as its row.
                if len(chunk) > 1 or chunk.columns[0] not in ("column0", "column00"):
                    yield chunk.rename(columns=fold)
        except InputError as error:
            if not str(error).startswith(_EMPTY_MESSAGES):
                raise

    def column(self, chunk: pd.DataFrame, name: str) -> Column:
        """Return a column, read with the study's missing values and decimal mark."""
        cells = cells_of(chunk, name).to_frame(name)
        return typed_columns(cells, [name], self._reading, self.audit)[name]

    def numbers(self, chunk: pd.DataFrame, name: str) -> Array:
        """Return a column as numbers, with NaN where it is blank or absent."""
        return self.column(chunk, name).numbers() if name in chunk else np.full(len(chunk), np.nan)

    def days(self, chunk: pd.DataFrame, name: str) -> Array:
        """Return a column of dates as whole days since 1970, with NaN where it is blank."""
        column = self.column(chunk, name)
        times, dated = instants(column, self._reading)
        if not dated and not np.isnan(times).all():
            remedy = "If they are written like 20200131, give date_format='%Y%m%d'."
            column.refuse(~np.isnan(times), "should hold dates, but has numbers", remedy)
        return np.floor(times)

    def concepts(self, ids: Collection[int]) -> Concepts:
        """Look these ids up in CONCEPT. A study can do without, so a fault there is only noted."""
        names: dict[int, str] = {}
        symbols: dict[int, str] = {}
        wanted = ["concept_id", "concept_name", "concept_code"]
        try:
            for chunk in self.parts("concept", wanted) if ids else ():
                listed = concept_ids(chunk, "concept_id")
                rows = np.isin(listed, list(ids))
                listed_ids = listed[rows].tolist()
                names.update(zip(listed_ids, texts_of(chunk[rows], "concept_name"), strict=True))
                symbols.update(zip(listed_ids, texts_of(chunk[rows], "concept_code"), strict=True))
        except InputError as error:
            self.audit.notes.append(f"CONCEPT cannot be read, so concepts have no names: {error}")
        return Concepts(names, symbols)


@dataclass(frozen=True)
class Concepts:
    """The names and symbols of some concepts, by id."""

    names: dict[int, str]
    symbols: dict[int, str]  # each one's code in its own vocabulary, such as mg/dL for a unit

    def shown(self, concept: int) -> str:
        """Return a concept as messages show it: its name, and its id in brackets."""
        return f"{self.names.get(concept) or 'concept'} ({concept})"


def table_files(folder: Path) -> dict[str, list[Path]]:
    """Return the files and folders that may hold a table, by the table's name in lower case."""
    files = defaultdict(list)
    for path in sorted(folder.iterdir()):
        plain = Path(unpacked_name(path.name).lower())
        if plain.suffix in ("", ".txt") or by_ending(plain.name):
            files[plain.stem].append(path)
    return dict(files)


@contextmanager
def in_table(table: str) -> Iterator[None]:
    """Name the table in any error, since many have columns of the same names."""
    try:
        yield
    except InputError as error:
        remark = " As Parquet, it may be of any size." if "in the file: " in str(error) else ""
        raise InputError(f"In the OMOP table {table.upper()}: {error}{remark}") from None


def cells_of(chunk: pd.DataFrame, name: str) -> pd.Series[Any]:
    """Return a column's cells, and refuse one that is absent or named twice."""
    count = list(chunk.columns).count(name)
    if count > 1:
        raise InputError(f"Several columns are called {name!r}. Keep only one.")
    if not count:
        raise InputError(f"There is no column {name!r}. Export the table with it, and its header.")
    return plain_cells(chunk[name])


def concept_ids(chunk: pd.DataFrame, name: str) -> Array:
    """Return a column of concept ids as integers. A blank is 0, the model's "no concept"."""
    return np.nan_to_num(Column(name, cells_of(chunk, name)).numbers()).astype(np.int64)


def texts_of(chunk: pd.DataFrame, name: str) -> Array:
    """Return a column as texts, with "" where it is blank or absent."""
    if name not in chunk:
        return np.full(len(chunk), "", object)
    code, texts = Column(name, cells_of(chunk, name)).labels()
    return np.append(texts, "")[code]


def person_ids(chunk: pd.DataFrame) -> tuple[Array, Array]:
    """Return each row's position among the distinct ids, and those ids. 7.0 is read as 7."""
    code, texts = Column("person_id", cells_of(chunk, "person_id")).labels(as_written=True)
    return code, np.array([text.removesuffix(".0") for text in texts], object)


def as_dates(days: Array) -> Array:
    """Return days since 1970 as dates."""
    return (days * 86_400).astype("timedelta64[s]") + np.datetime64(0, "s")
