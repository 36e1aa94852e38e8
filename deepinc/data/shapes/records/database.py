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
from deepinc.data.shapes.records.matching import Records, blaming
from deepinc.data.shapes.records.scan import Scan, blank_times, matcher_without_dots, scan
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.roles import open_subjects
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
    # If the main table has a row for each period of cover: whose each row is, and all the rows.
    periods: tuple[Array, pd.DataFrame] | None = None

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

    @property
    def has_dates(self) -> bool:
        return any(self.dated.values())

    @property
    def gives_age(self) -> bool:
        """The name `age` is worked out from births, and is no column."""
        has_column = bool(matches(AGE, list(self.frame.columns)))
        return bool(self.layout.born or (self.stream and not has_column))

    def births(self) -> Births:
        if self.layout.born:
            return Births.read(self.column(self.layout.born, "born"), self.layout, self.has_dates)
        assert self.stream is not None
        with blaming(self.stream.name):
            self.stream.rows(AGE, Definition(codes=[meds.BIRTH]))  # refuses a stream with none
            return Births(_births(self.stream), dated=True, by_calendar=False)

    def span(self, which: str) -> Array:
        """Each subject's "first" or "last" record in any table, or NaN."""
        extreme = np.fmin if which == "first" else np.fmax
        return extreme.reduce([records.span(which) for records in self.tables])


def open_database(table: Table, layout: Layout, used: list[str], audit: Audit) -> Database:
    """`used` are the names that the settings give a role."""
    sources, streams, own = _sources(table, layout)
    audit.zone = ZoneInfo(layout.timezone) if layout.timezone else None
    definitions = _definitions(layout, sources, used, own)
    spans = (
        not layout.stop
        or bool(matches(layout.stop, [*definitions, *layout.expressions]))
        or bool(own and not layout.start)
    )
    frame = None if own else _main_table(table, layout, used, definitions, audit)
    if frame is not None:
        audit.zone = audit.zone or _zone_of(frame)
    scans: dict[str, Scan] = {}
    for name, source in sources.items():
        asked = [d.codes for d in definitions.values() if d.records == name]
        if asked or spans or name == own:
            listed = [code for codes in asked for code in codes]
            wanted = matcher_without_dots(listed) if all(asked) else None
            with blaming(name, "" if layout.records else _AS_MEDS):
                scans[name] = scan(source, layout, wanted, audit, name in streams, spans)
    if frame is None:
        frame = scans[own].ids.index.to_frame(False, scans[own].names["id"]).rename(lambda i: i + 1)
        layout = replace(layout, id=frame.columns[0])
    frame = frame.assign(**layout.placeholder_columns)
    ids, frame, periods = _subjects(frame, layout, audit, unique=not own)
    tables = {
        name: Records(name, found, ids, audit, sources[name]) for name, found in scans.items()
    }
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
    return Database(
        layout, ids, frame, selections, dated, [*tables.values()], tables.get(own), audit, periods
    )


def _zone_of(frame: pd.DataFrame) -> Any:
    """The time zone of the main table's first column that has one, or None."""
    return next(filter(None, (getattr(kind, "tz", None) for kind in frame.dtypes)), None)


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
        if definition.expression:
            continue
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
        table
        for name in used
        if not matches(name, [*(layout.define or ())])
        for table in matches(name, [*sources])
    )
    return found | {name: Definition(name) for name in whole}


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
    """The sorted ids and a row for each; and `Database.periods`."""
    name = find(layout.id, "id", list(frame.columns))
    column = typed_columns(frame, [name], layout, audit)[name]
    code, ids = column.labels(as_written=True)
    again = pd.Series(code).duplicated().to_numpy() & (code >= 0)
    periods = None
    if unique and again.any():
        bounds = [
            matches(role, list(frame.columns)) for role in (layout.start, layout.stop) if role
        ]
        named = [found[0] for found in bounds if found]
        if len(named) == 2:  # only a second row for the same period is then too many
            again = frame[named].assign(_subject=code).duplicated().to_numpy() & (code >= 0)
        if again.any():
            remedy = (
                "The main table needs one row for each subject, or for each period of cover with "
                "its start= and stop=. Give any other as records."
            )
            column.refuse(again, "has an id twice", remedy)
        periods = code[code >= 0], frame[code >= 0]
    if unique and (blank := (code < 0).sum()):
        audit.warn("blank_ids", f"{blank:,} row(s) of the main table have no id, and are left out.")
    audit.columns.append((name, "id", f"{len(ids):,} subjects"))
    rows = np.flatnonzero((code >= 0) & ~pd.Series(code).duplicated().to_numpy())
    return ids.astype(str), frame.iloc[rows[np.argsort(code[rows])]], periods


def _count(records: Records, audit: Audit) -> None:
    sizes = records.scan.ids["records"].to_numpy()
    strangers = sizes[records.owners < 0].sum()
    audit.notes.append(
        f"The table {records.name!r} has {sizes.sum():,} records"
        + f", of which {strangers:,} are for nobody in the main table" * bool(strangers)
        + "."
    )


def _statics(stream: Records) -> pd.DataFrame:
    """From the rows with no time, and those of sex or race that are dated at birth."""
    kept, names = stream.scan.kept, np.append(stream.scan.codes.index.to_numpy(object), "")
    code, own = kept["code"].to_numpy(), stream.subject >= 0
    rows = blank_times(kept["time"]) & own & (code >= 0)
    dated = np.array([*map(meds.is_demographic, names)])[code] & own & ~rows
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


def _births(stream: Records) -> Array:
    """Each subject's time of birth, or NaN."""
    births = np.full(len(stream.ids), np.nan)
    if meds.BIRTH in stream.scan.codes.index:
        rows = stream.rows("age", Definition(codes=[meds.BIRTH])) & (stream.subject >= 0)
        np.fmin.at(births, stream.subject[rows], stream.times("time", rows)[0])
    return births
