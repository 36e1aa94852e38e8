"""Opens the main table and the tables of records, and finds what each name stands for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo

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
from deepinc.data.shapes.ages import AGE, Births
from deepinc.data.shapes.records import meds
from deepinc.data.shapes.records.linkage import RecordTable, in_records
from deepinc.data.shapes.records.matching import matching_rows, select_records
from deepinc.data.shapes.records.scan import Scan, blank_times, matcher_without_dots, scan
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.roles import open_subjects
from deepinc.errors import InputError, suggest

_AS_MEDS = " Without records=, the table is read as MEDS events."


@dataclass(frozen=True, eq=False)
class Database:
    """The main table, the tables of records, and the records of each definition."""

    layout: Layout
    ids: Array  # sorted
    frame: pd.DataFrame  # the main table, with a row for each of them
    selections: dict[str, Selection]
    dated: dict[str, bool]  # for each table whose times are known, whether they are dates
    tables: list[RecordTable]
    stream: RecordTable | None  # the table that is its own main table
    audit: Audit
    # If the main table has a row for each period of cover: whose each row is, and all the rows.
    periods: tuple[Array, pd.DataFrame] | None = None

    def selection(self, name: Any) -> Selection | None:
        """Return the records that a name selects, or None if it is no definition's or table's."""
        matched = matches(name, list(self.selections)) if name is not None else []
        if not matched:
            return None
        if (
            matched[0] != name and name in self.frame.columns
        ):  # the column's name is the exact match
            return None
        return self.selections[matched[0]]

    def required(self, name: Any, role: str) -> Selection:
        """Return the records that a name in this role selects, or refuse the name."""
        if (selection := self.selection(name)) is None:
            raise InputError(
                f"{role} names {name!r}, which is in neither define nor records. "
                f"{suggest(str(name), [*(self.layout.define or ()), *(self.layout.records or ())])}"
            )
        return selection

    def column(self, name: str, role: str) -> Column:
        """Return a column of the main table, or refuse the name."""
        names = list(self.frame.columns)
        if not matches(name, names):
            known = [*(self.layout.define or ()), *(self.layout.records or ()), *names]
            raise InputError(
                f"There is no column or definition {name!r} for {role}. {suggest(str(name), known)}"
            )
        matched = find(name, role, names)
        return typed_columns(self.frame, [matched], self.layout, self.audit)[matched]

    @property
    def has_dates(self) -> bool:
        """Whether any table's times are dates."""
        return any(self.dated.values())

    @property
    def gives_age(self) -> bool:
        """Whether the name `age` is worked out from births, and is no column."""
        has_column = bool(matches(AGE, list(self.frame.columns)))
        return bool(self.layout.born or (self.stream and not has_column))

    def births(self) -> Births:
        """Return the births, from the column `born` or else from the stream's records of them."""
        if self.layout.born:
            return Births.read(self.column(self.layout.born, "born"), self.layout, self.has_dates)
        assert self.stream is not None
        with in_records(self.stream.name):
            matching_rows(self.stream, AGE, Definition(codes=[meds.BIRTH]))  # refuses if none
            return Births(_births(self.stream), dated=True, by_calendar=False)

    def span(self, which: str) -> Array:
        """Return the time of each subject's "first" or "last" record in any table, or NaN."""
        extreme = np.fmin if which == "first" else np.fmax
        return extreme.reduce([records.span(which) for records in self.tables])


def open_database(table: Table, layout: Layout, used: list[str], audit: Audit) -> Database:
    """Read all the tables, and select each definition's records.

    `used` are the names that the settings give a role.
    """
    sources, streams, main_stream = _sources(table, layout)
    audit.zone = ZoneInfo(layout.timezone) if layout.timezone else None
    definitions = _definitions(layout, sources, used, main_stream)
    # Each subject's first and last record are needed where no column gives the start or the stop.
    needs_spans = (
        not layout.stop
        or bool(matches(layout.stop, [*definitions, *layout.expressions]))
        or bool(main_stream and not layout.start)
    )
    frame = None if main_stream else _main_table(table, layout, used, definitions, audit)
    if frame is not None:
        audit.zone = audit.zone or _zone_of(frame)

    scans: dict[str, Scan] = {}
    for name, source in sources.items():
        asked = [d.codes for d in definitions.values() if d.records == name]
        if asked or needs_spans or name == main_stream:
            listed = [code for codes in asked for code in codes]
            wanted = matcher_without_dots(listed) if all(asked) else None
            with in_records(name, "" if layout.records else _AS_MEDS):
                scans[name] = scan(source, layout, wanted, audit, name in streams, needs_spans)
    if frame is None:
        frame = scans[main_stream].ids.index.to_frame(
            index=False, name=scans[main_stream].names["id"]
        )
        frame = frame.rename(lambda row: row + 1)  # messages count rows from 1
        layout = replace(layout, id=frame.columns[0])
    frame = frame.assign(**layout.placeholder_columns)
    ids, frame, periods = _subjects(frame, layout, audit, unique=not main_stream)
    tables = {
        name: RecordTable(name, scanned, ids, audit, sources[name])
        for name, scanned in scans.items()
    }

    selections = {}
    dated = {
        name: bool(scanned.dated)
        for name, scanned in scans.items()
        if scanned.dated is not None and scanned.ids["last"].notna().any()
    }
    for name, definition in definitions.items():
        origin = str(definition.records)
        with in_records(origin):
            selections[name], is_dated = select_records(
                tables[origin], name, definition, static=origin in streams
            )
        if is_dated is not None:
            dated[origin] = is_dated
    for records in tables.values():
        with in_records(records.name):
            _note_size(records, audit)
    if main_stream:
        frame = pd.concat(
            [frame, _static_columns(tables[main_stream]).set_axis(frame.index)], axis=1
        )
    return Database(
        layout,
        ids,
        frame,
        selections,
        dated,
        [*tables.values()],
        tables.get(main_stream),
        audit,
        periods,
    )


def _zone_of(frame: pd.DataFrame) -> Any:
    """Return the time zone of the main table's first column that has one, or None."""
    return next(filter(None, (getattr(kind, "tz", None) for kind in frame.dtypes)), None)


def _sources(table: Table, layout: Layout) -> tuple[dict[str, Source], set[str], str]:
    """Return the tables of records, the names of those in the form of MEDS, and the main stream.

    That is the name of the table of coded records that is the main table too, or "".
    """
    sources = {name: Source(**entry) for name, entry in (layout.records or {}).items()}
    streams, main_stream = set(), ""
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
        if is_main and source.code and not main_stream:
            main_stream = name
            if meds.shards_of(table) and not source.value:
                streams.add(name)
        sources[name] = source = replace(source, id=source.id or layout.id)
        if not source.time or not source.id:
            raise InputError(
                f"Name the column of {'times' if source.id else 'ids'} in the records {name!r}, as "
                f"in {'time: date' if source.id else 'id: patient'}."
            )
    return sources, streams, main_stream


def _definitions(
    layout: Layout, sources: dict[str, Source], used: list[str], main_stream: str
) -> dict[str, Definition]:
    """Return the definitions that select records, and one for each whole table with a role."""
    definitions = {}
    for name, entry in (layout.define or {}).items():
        definition = Definition(**entry)
        if definition.expression:
            continue
        default = main_stream or (next(iter(sources)) if len(sources) == 1 else "")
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
        definitions[name] = replace(definition, records=named[0])
    whole_tables = (
        table
        for name in used
        if not matches(name, [*(layout.define or ())])
        for table in matches(name, [*sources])
    )
    return definitions | {name: Definition(name) for name in whole_tables}


def _main_table(
    table: Table, layout: Layout, used: list[str], defined: dict[str, Definition], audit: Audit
) -> pd.DataFrame:
    if layout.id is None:
        raise InputError("Name the main table's column of ids with id=, to tie the records to it.")
    wanted = [layout.id, *(name for name in used if name not in defined)]
    frame = open_subjects(table, layout, wanted, audit)
    if both := [name for name in used if name in defined and name in frame.columns]:
        audit.warn(
            "records_before_column",
            f"{both[0]!r} is read from the records, although the main table has such a column too.",
            "To use that column, give the records another name.",
        )
    return frame


def _subjects(
    frame: pd.DataFrame, layout: Layout, audit: Audit, unique: bool
) -> tuple[Array, pd.DataFrame, tuple[Array, pd.DataFrame] | None]:
    """Return the sorted ids, the main table with a row for each, and `Database.periods`."""
    name = find(layout.id, "id", list(frame.columns))
    column = typed_columns(frame, [name], layout, audit)[name]
    code, ids = column.labels(as_written=True)
    repeated = pd.Series(code).duplicated().to_numpy() & (code >= 0)
    periods = None
    if unique and repeated.any():
        bounds = [
            matches(role, list(frame.columns)) for role in (layout.start, layout.stop) if role
        ]
        named = [matched[0] for matched in bounds if matched]
        if len(named) == 2:  # only a second row for the same period is then too many
            repeated = frame[named].assign(_subject=code).duplicated().to_numpy() & (code >= 0)
        if repeated.any():
            remedy = (
                "The main table needs one row for each subject, or for each period of cover with "
                "its start= and stop=. Give any other as records."
            )
            column.refuse(repeated, "has an id twice", remedy)
        periods = code[code >= 0], frame[code >= 0]
    if unique and (blank := (code < 0).sum()):
        audit.warn("blank_ids", f"{blank:,} row(s) of the main table have no id, and are left out.")
    audit.columns.append((name, "id", f"{len(ids):,} subjects"))
    rows = np.flatnonzero((code >= 0) & ~pd.Series(code).duplicated().to_numpy())
    return ids.astype(str), frame.iloc[rows[np.argsort(code[rows])]], periods


def _note_size(records: RecordTable, audit: Audit) -> None:
    sizes = records.scan.ids["records"].to_numpy()
    note = f"The table {records.name!r} has {sizes.sum():,} records"
    if unlinked := sizes[records.owners < 0].sum():
        note += f", of which {unlinked:,} are for nobody in the main table"
    audit.notes.append(f"{note}.")


def _static_columns(stream: RecordTable) -> pd.DataFrame:
    """Return baseline columns from the records with no time, and sex or race dated at birth."""
    kept, names = stream.scan.kept, np.append(stream.scan.codes.index.to_numpy(object), "")
    code, linked = kept["code"].to_numpy(), stream.subject >= 0
    rows = blank_times(kept["time"]) & linked & (code >= 0)
    dated = np.array([*map(meds.is_demographic, names)])[code] & linked & ~rows
    if dated.any():
        rows[dated] = stream.times("time", dated)[0] <= _births(stream)[stream.subject[dated]]
    values = np.full(rows.sum(), np.nan)
    if "value" in kept and rows.any() and (column := stream.column("value", rows)).all_numbers:
        values = column.numbers()
    codes = names[code[rows]]
    if "text" in kept and rows.any():  # it is the level, as if the code ended in it
        level, texts = stream.column("text", rows).labels()
        worded = (level >= 0) & np.isnan(values)
        codes[worded] = codes[worded] + "//" + texts[level[worded]]
    return meds.static_columns(stream.subject[rows], codes, values, len(stream.ids))


def _births(stream: RecordTable) -> Array:
    """Return each subject's time of birth, or NaN."""
    births = np.full(len(stream.ids), np.nan)
    if meds.BIRTH in stream.scan.codes.index:
        rows = matching_rows(stream, AGE, Definition(codes=[meds.BIRTH])) & (stream.subject >= 0)
        np.fmin.at(births, stream.subject[rows], stream.times("time", rows)[0])
    return births
