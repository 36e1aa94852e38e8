"""Links the records of a table to the subjects of the main table, by their ids."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.typed import typed_columns
from deepinc.data.columns.values import label
from deepinc.data.definitions import Source
from deepinc.data.shapes.clocks import refuse_false_times
from deepinc.data.shapes.records.scan import Scan
from deepinc.data.shapes.records.zones import on_one_clock
from deepinc.errors import InputError

MIN_SHARED_IDS = 0.2  # of the smaller table's ids; with fewer, they may be other ids altogether
_WHOLE = re.compile(r"0*(\d+?)(?:\.0*)?")


@contextmanager
def in_records(table: str, remark: str = "") -> Iterator[None]:
    """Name the table in any error, since a column's name alone does not say which."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the records {table!r}: {error}{remark}") from None


@dataclass(frozen=True, eq=False)
class RecordTable:
    """A scanned table of records, with each record linked to a subject of the main table."""

    name: str
    scan: Scan
    ids: Array  # of the main table
    audit: Audit
    source: Source

    @cached_property
    def owners(self) -> Array:
        """The subject of each of the table's ids, or -1. 7, 7.0 and 007 may be one id."""
        cells = pd.Series(self.scan.ids.index, np.arange(1, len(self.scan.ids) + 1))
        code, texts = Column(self.scan.names["id"], cells).labels(as_written=True)
        subjects = pd.Index(self.ids).get_indexer(texts)
        if (subjects < 0).any() and not self.source.exact_ids:
            by_number = pd.Series(np.arange(len(self.ids)), [*map(_without_padding, self.ids)])
            by_number = by_number[~by_number.index.duplicated(keep=False)]
            unpadded = by_number.reindex([*map(_without_padding, texts)], fill_value=-1).to_numpy()
            self._question_two_forms(
                np.intersect1d(subjects[subjects >= 0], unpadded[subjects < 0])
            )
            subjects = np.where(subjects < 0, unpadded, subjects)
        shared = len(np.unique(subjects[subjects >= 0]))
        if shared < MIN_SHARED_IDS * min(len(texts), len(self.ids)) or not shared:
            raise InputError(
                f"Only {shared:,} of the {len(texts):,} ids in {self.scan.names['id']!r} are among "
                f"the {len(self.ids):,} of the main table. They look like "
                f"{list(texts[subjects < 0][:3])}, and its own like {self.ids[:3].tolist()}. Name "
                f"the column that holds the same ids with records.{self.name}.id=, or write them "
                "alike."
            )
        return np.append(subjects, -1)[code]

    def _question_two_forms(self, subjects: Array) -> None:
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
        """The subject of each kept record, or -1."""
        return np.append(self.owners, -1)[self.scan.ids.index.get_indexer(self.scan.kept["id"])]

    def span(self, which: str) -> Array:
        """Return each subject's "first" or "last" time, or NaN."""
        times = self.scan.ids[which].groupby(self.owners).agg("min" if which == "first" else "max")
        return times.reindex(range(len(self.ids))).to_numpy()

    def column(self, role: str, rows: Array) -> Column:
        """Return the column in this role, on these of the kept records."""
        frame = self.scan.kept[[role]][rows].set_axis([self.scan.names[role]], axis=1)
        return typed_columns(frame, frame.columns, self.scan.layout, self.audit)[frame.columns[0]]

    def times(self, role: str, rows: Array) -> tuple[Array, bool]:
        """Return the times in this role on these records, and whether they are dates."""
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


def _without_padding(text: str) -> str:
    """Return a whole number without its leading zeros and its .0, and any other id as it is."""
    return match[1] if (match := _WHOLE.fullmatch(text)) else text
