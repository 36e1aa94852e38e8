"""Opens the main table and the tables of records, and finds what each name stands for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.typed import typed_columns
from deepinc.data.definitions import Definition, Source
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.names import find, matches
from deepinc.data.shapes import strays
from deepinc.data.shapes.records import meds
from deepinc.data.shapes.records.scan import Scan, pattern_of, scan
from deepinc.data.shapes.records.selections import Records, Selection, blaming
from deepinc.errors import InputError, suggest

_AS_MEDS = " Without records=, the table is read as MEDS events."


@dataclass(frozen=True, eq=False)
class Database:
    layout: Layout
    ids: Array  # sorted
    frame: pd.DataFrame  # the main table, with a row for each of them
    selections: dict[str, Selection]
    dated: dict[str, bool]  # for each table whose times are known, whether they are dates
    tables: list[Records]
    stream: Records | None  # the table that is its own main table
    audit: Audit

    def selection(self, name: Any) -> Selection | None:
        """What a name selects, or None if it is no definition's or table's."""
        found = matches(name, list(self.selections)) if name is not None else []
        exact_column = found and found[0] != name and name in self.frame.columns
        return self.selections[found[0]] if found and not exact_column else None

    def required(self, name: Any, role: str) -> Selection:
        if (found := self.selection(name)) is None:
            raise InputError(
                f"{role} names {name!r}, which is in neither define nor records. "
                f"{suggest(str(name), [*(self.layout.define or ()), *(self.layout.records or ())])}"
            )
        return found

    def column(self, name: str, role: str) -> Column:
        names = list(self.frame.columns)
        if not matches(name, names):
            known = [*(self.layout.define or ()), *(self.layout.records or ()), *names]
            raise InputError(
                f"There is no column or definition {name!r} for {role}. {suggest(str(name), known)}"
            )
        found = find(name, role, names)
        return typed_columns(self.frame, [found], self.layout, self.audit)[found]

    def births(self) -> Array:
        assert self.stream is not None
        with blaming(self.stream.name):
            rows = self.stream.rows("age", Definition(codes=[meds.BIRTH])) & (
                self.stream.subject >= 0
            )
            births = np.full(len(self.ids), np.nan)
            np.fmin.at(births, self.stream.subject[rows], self.stream.times("time", rows)[0])
        return births

    def span(self, which: str) -> Array:
        """Each subject's "first" or "last" record in any table, or NaN."""
        extreme = np.fmin if which == "first" else np.fmax
        return extreme.reduce([records.span(which) for records in self.tables])


def open_database(table: Table, layout: Layout, used: list[str], audit: Audit) -> Database:
    """`used` are the names that the settings give a role."""
    sources, streams, own = _sources(table, layout)
    definitions = _definitions(layout, sources, used, own)
    spans = (
        not layout.stop
        or bool(matches(layout.stop, list(definitions)))
        or bool(own and not layout.start)
    )
    frame = None if own else _main_table(table, layout, used, definitions, audit)
    scans: dict[str, Scan] = {}
    for name, source in sources.items():
        asked = [d.codes for d in definitions.values() if d.records == name]
        if asked or spans or name == own:
            wanted = pattern_of([code for codes in asked for code in codes]) if all(asked) else None
            with blaming(name, "" if layout.records else _AS_MEDS):
                scans[name] = scan(source, layout, wanted, audit, name in streams, spans)
    if frame is None:
        frame = scans[own].ids.index.to_frame(False, scans[own].names["id"]).rename(lambda i: i + 1)
        layout = replace(layout, id=frame.columns[0])
    ids, frame = _subjects(frame, layout, audit, unique=not own)
    tables = {name: Records(name, found, ids, audit) for name, found in scans.items()}
    selections = {}
    dated = {
        n: bool(s.dated)
        for n, s in scans.items()
        if s.dated is not None and s.ids["last"].notna().any()
    }
    for name, definition in definitions.items():
        origin = str(definition.records)
        with blaming(origin):
            selections[name], kind = tables[origin].select(name, definition, origin in streams)
        dated |= {} if kind is None else {origin: kind}
    for records in tables.values():
        with blaming(records.name):
            _count(records, audit)
    if own:
        frame = pd.concat([frame, _statics(tables[own]).set_axis(frame.index)], axis=1)
    frame = frame.assign(**layout.placeholder_columns)
    return Database(
        layout, ids, frame, selections, dated, [*tables.values()], tables.get(own), audit
    )


def _sources(table: Table, layout: Layout) -> tuple[dict[str, Source], set[str], str]:
    """The tables of records, those in the form of MEDS, and any that is the main table too."""
    sources = {name: Source(**entry) for name, entry in (layout.records or {}).items()}
    streams, own = set(), ""
    if meds.shards_of(table) or not sources:
        sources = {meds.EVENTS: Source(time=layout.time)} | sources
        streams.add(meds.EVENTS)
    for name, source in sources.items():
        if is_main := source.table is None and source.dataset is None:
            source = replace(source, table=table, sheet=layout.sheet, id=source.id or layout.id)
        if meds.shards_of(source.table) and not source.time:
            streams.add(name)
        if name in streams or meds.shards_of(source.table):
            source = meds.with_its_names(source)
        if is_main and source.code and not own:
            own = name
            streams |= set() if source.value or not meds.shards_of(table) else {name}
        sources[name] = source = replace(source, id=source.id or layout.id)
        if not source.time or not source.id:
            raise InputError(
                f"Name the column of {'times' if source.id else 'ids'} in the records {name!r}, as "
                f"in {'time: date' if source.id else 'id: patient'}."
            )
    return sources, streams, own


def _definitions(
    layout: Layout, sources: dict[str, Source], used: list[str], own: str
) -> dict[str, Definition]:
    """Those in `define`, and the whole tables that have a role."""
    found = {}
    for name, entry in (layout.define or {}).items():
        definition = Definition(**entry)
        default = own or (next(iter(sources)) if len(sources) == 1 else "")
        named = matches(definition.records or default, list(sources))
        if not named:
            raise InputError(
                f"define.{name}.records must name a table in records. "
                f"{suggest(str(definition.records or ''), sources)}"
            )
        if definition.codes and not sources[named[0]].code:
            raise InputError(
                f"{name!r} lists codes, so name their column in the records {named[0]!r}, as in "
                "code: icd10."
            )
        found[name] = replace(definition, records=named[0])
    whole = (
        table for name in used if not matches(name, [*found]) for table in matches(name, [*sources])
    )
    return found | {name: Definition(name) for name in whole}


def _main_table(
    table: Table, layout: Layout, used: list[str], defined: dict[str, Definition], audit: Audit
) -> pd.DataFrame:
    if layout.id is None:
        raise InputError("Name the main table's column of ids with id=, to tie the records to it.")
    wanted = [layout.id, *(name for name in used if name not in defined)]
    frame = strays.open_subjects(table, layout, wanted, audit)
    if both := [name for name in used if name in defined and name in frame.columns]:
        audit.warn(
            "records_before_column",
            f"{both[0]!r} is read from the records, although the main table has such a column too.",
            "To use that column, give the records another name.",
        )
    return frame


def _subjects(
    frame: pd.DataFrame, layout: Layout, audit: Audit, unique: bool
) -> tuple[Array, pd.DataFrame]:
    name = find(layout.id, "id", list(frame.columns))
    column = typed_columns(frame, [name], layout, audit)[name]
    code, ids = column.labels(as_written=True)
    again = pd.Series(code).duplicated().to_numpy() & (code >= 0)
    if unique and again.any():
        remedy = "The main table needs one row for each subject; give any other as records."
        column.refuse(again, "has an id twice", remedy)
    if unique and (blank := (code < 0).sum()):
        audit.warn("blank_ids", f"{blank:,} row(s) of the main table have no id, and are left out.")
    audit.columns.append((name, "id", f"{len(ids):,} subjects"))
    rows = np.flatnonzero((code >= 0) & ~again)
    return ids.astype(str), frame.iloc[rows[np.argsort(code[rows])]]


def _count(records: Records, audit: Audit) -> None:
    sizes = records.scan.ids["records"].to_numpy()
    strangers = sizes[records.owners < 0].sum()
    audit.notes.append(
        f"The table {records.name!r} has {sizes.sum():,} records"
        + f", of which {strangers:,} are for nobody in the main table" * bool(strangers)
        + "."
    )


def _statics(stream: Records) -> pd.DataFrame:
    kept = stream.scan.kept
    rows = kept["time"].isna().to_numpy() & (stream.subject >= 0) & (kept["code"].to_numpy() >= 0)
    values = np.full(rows.sum(), np.nan)
    if "value" in kept and rows.any() and (column := stream.column("value", rows)).all_numbers:
        values = column.numbers()
    codes = stream.scan.codes.index.to_numpy(object)[kept["code"].to_numpy()[rows]]
    return meds.static_columns(stream.subject[rows], codes, values, len(stream.ids))
