"""Describes several tables, or a MEDS data set, and proposes a study file for them."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.times import instants
from deepinc.data.columns.values import label
from deepinc.data.durations import tidy_duration
from deepinc.data.io.arrow import first_parquet, parquet_columns
from deepinc.data.io.formats import by_ending
from deepinc.data.io.packed import unpacked_name
from deepinc.data.io.tables import open_parts
from deepinc.data.layout import Layout
from deepinc.data.names import fold, named_like
from deepinc.data.proposal.study_file import Proposal
from deepinc.data.proposal.table import described_columns, is_category
from deepinc.data.shapes.clocks import step_for_spells
from deepinc.data.shapes.records import meds
from deepinc.errors import InputError

MAX_LISTED = 10  # of a table's commonest codes, so that they fit on a line
MAX_DEFINED = 3  # of those codes, which get a definition only to show the form
MAX_SAMPLE_ROWS = 200_000  # of a longer table of records, a sample is described
# Names that a main table gives to the bounds of follow-up, beside those that `named_like` knows.
_BOUND_NAMES = {"start": r"^(join|enrol|regist)", "stop": r"^(left|leave|disenrol|dereg|last|eof)"}


def tables_in(given: Any) -> dict[str, Any] | None:
    """Return by name the tables of a list, a mapping or a folder; or None for a single table."""
    if isinstance(given, Mapping):
        return {str(name): table for name, table in given.items()}
    if isinstance(given, list | tuple):
        stems = [_stem(t) if isinstance(t, str | os.PathLike) else "table" for t in given]
        names = [s if stems.count(s) == 1 else f"{s}_{k + 1}" for k, s in enumerate(stems)]
        return dict(zip(names, given, strict=True))
    if isinstance(given, str | os.PathLike) and (folder := Path(given).expanduser()).is_dir():
        return _tables_in_folder(folder)
    return None


def _tables_in_folder(folder: Path) -> dict[str, Any] | None:
    if meds.shards_of(folder):
        return {meds.EVENTS: folder}
    files = {}  # for each table its file or, if it is a folder of Parquet files, the first of them
    for path in sorted(folder.iterdir()):
        if not path.name.startswith((".", "_", "~")):
            file = first_parquet(path) if path.is_dir() else path
            if file and by_ending(unpacked_name(file.name)):
                files[path] = file
    # Parquet files with the same columns are the chunks of one table.
    distinct_tables = {parquet_columns(file) or file for file in files.values()}
    return tables_in(list(files)) if len(distinct_tables) > 1 else None


def is_meds_table(table: Any) -> bool:
    """Say whether this is one Parquet file or frame with the columns of MEDS."""
    on_disk = isinstance(table, str | os.PathLike)
    names = parquet_columns(Path(table).expanduser()) if on_disk else getattr(table, "columns", ())
    return isinstance(names, tuple | pd.Index) and meds.has_its_columns(names)


def _stem(path: str | os.PathLike[str]) -> str:
    return Path(unpacked_name(Path(path).name)).stem


@dataclass(eq=False)
class _Summary:
    """What one table seems to hold."""

    path: str | None  # None for a frame
    described: dict[str, str]  # each column's description
    columns: dict[str, Column]  # of the first chunk, or of a sample of it
    roles: dict[str, str]  # the column guessed for each setting of `records`
    rows: int = 0
    codes: Counter[str] = field(default_factory=Counter)  # the records of each code
    static_codes: list[str] = field(default_factory=list)  # in MEDS, those without a time

    @property
    def is_meds(self) -> bool:
        return meds.has_its_columns(self.columns)

    @property
    def has_one_row_per_subject(self) -> bool:
        ids = self.columns[self.roles["id"]].cells if "id" in self.roles else None
        return ids is not None and self.rows == len(ids) and ids.is_unique


def propose_database(tables: dict[str, Any], layout: Layout) -> Proposal:
    """Return a proposal for several tables.

    Its path is the largest table with one row for each subject, or a lone MEDS table. The others
    become `records`.
    """
    summaries = {name: _summarise(name, table, layout) for name, table in tables.items()}
    main = max(
        (name for name, summary in summaries.items() if summary.has_one_row_per_subject),
        key=lambda name: (summaries[name].rows, len(summaries[name].columns)),
        default=None,
    )
    lone_meds = None
    if len(summaries) == 1:
        lone_meds = next((name for name, summary in summaries.items() if summary.is_meds), None)
    path_table = main or lone_meds

    data: dict[str, Any] = {"path": summaries[path_table].path if path_table else None}
    records = {
        name: {"table": summary.path} | summary.roles
        for name, summary in summaries.items()
        if name not in (main, lone_meds)
    }
    define = _example_definitions({k: s for k, s in summaries.items() if k != main}, lone_meds)
    measures = [name for name, entry in records.items() if "value" in entry and "code" not in entry]
    roles: dict[str, Any] = {"outcome": None, "baseline": []}
    if lone_meds:
        summary = summaries[lone_meds]
        age = ["age"] if meds.BIRTH in summary.codes else []
        roles["baseline"] = age + summary.static_codes
        if meds.DEATH in summary.codes:
            define["death"] = {"codes": [meds.DEATH]}
    elif main:
        bounds, events, roles = _main_table_settings(summaries[main], layout)
        data |= bounds
        records |= events
    for entry in records.values():
        if entry.get("id") == data.get("id"):
            entry.pop("id", None)
    if records:
        data["records"] = records
    if define:
        data["define"] = define

    every = None
    if any(_date_columns(summary.columns, layout) for summary in summaries.values()):
        every = "30d"
    elif main:
        every = _numeric_step(summaries[main], data.get("stop"))
    data |= {"entry": None, "lookback": None, "exclude": [], "every": every, "treatment": None}
    data |= roles | {"covariates": measures + [name for name in define if name != "death"]}
    remarks = () if path_table else ("No table has one row for each subject. Name one as path.",)
    rows = sum(summary.rows for summary in summaries.values())
    return Proposal(rows, _describe_tables(summaries, main), data, remarks, tables=len(summaries))


def _example_definitions(
    summaries: dict[str, _Summary], lone_meds: str | None
) -> dict[str, dict[str, Any]]:
    """Return a definition for each table's few commonest codes, to show the form."""
    define: dict[str, dict[str, Any]] = {}
    for table, summary in summaries.items():
        codes = [code for code, _ in summary.codes.most_common() if code != meds.BIRTH]
        for code in codes[:MAX_DEFINED]:
            name = re.sub(r"\W+", "_", code).strip("_").lower() or table
            if name in (*define, *summaries) or name[0].isdigit():
                name = f"{table}_{name}"
            source = {} if table == lone_meds else {"records": table}
            define[name] = source | {"codes": [code]}
    return define


def _describe_tables(summaries: dict[str, _Summary], main: str | None) -> dict[str, str]:
    """Return a line of text for each table, its columns and its commonest codes, by heading."""
    described = {}
    for name, summary in summaries.items():
        described[f"{name}:"] = f"{summary.rows:,} rows"
        if name == main:
            described[f"{name}:"] += ", one a subject"
        described |= {f"  {name}.{column}": text for column, text in summary.described.items()}
        if summary.codes and name != main:
            commonest = summary.codes.most_common(MAX_LISTED)
            listed = (f"{code} ({count:,})" for code, count in commonest)
            described[f"  {name}, commonest codes"] = ", ".join(listed)
    return described


def _numeric_step(main: _Summary, stop: str | None) -> Any:
    """Return a value of `every` that suits the lengths of follow-up, if those are numbers."""
    if stop is None or not main.columns[stop].all_numbers:
        return None
    return tidy_duration("every", step_for_spells(np.zeros(1), main.columns[stop].numbers()))


def _summarise(name: str, table: Any, layout: Layout) -> _Summary:
    """Describe a table's columns from its first chunk, and count its rows and codes in all."""
    on_disk = isinstance(table, str | os.PathLike)
    path = str(Path(table).expanduser().absolute()) if on_disk else None
    summary = None
    static_codes: set[str] = set()
    try:
        for chunk in open_parts(meds.shards_of(table) or table, layout, [], Audit()):
            if summary is None:
                described, columns = described_columns(_sample(chunk), layout, Audit())
                summary = _Summary(path, described, columns, _record_roles(columns, layout))
            summary.rows += len(chunk)
            if "code" in summary.roles:
                codes = chunk[summary.roles["code"]]
                counts = codes.value_counts().items()
                summary.codes.update({label(code): int(count) for code, count in counts if count})
                if summary.is_meds:
                    static_codes.update(map(label, codes[chunk["time"].isna()].dropna().unique()))
    except InputError as error:
        raise InputError(f"In the table {name!r}: {error}") from None
    assert summary is not None
    families = {code.rpartition("//")[0] or code for code in static_codes}  # GENDER for GENDER//F
    summary.static_codes = sorted(families)[:MAX_LISTED]
    return summary


def _sample(chunk: pd.DataFrame) -> pd.DataFrame:
    """Return the rows to describe. A table that may be the main one is kept whole."""
    if len(chunk) <= MAX_SAMPLE_ROWS:
        return chunk
    if any(named_like("id", name) and cells.is_unique for name, cells in chunk.items()):
        return chunk
    return chunk.sample(MAX_SAMPLE_ROWS, random_state=0)


def _date_columns(columns: dict[str, Column], layout: Layout) -> list[str]:
    """Return the names of the columns of dates, from the earliest median to the latest."""
    medians = {}
    for name, column in columns.items():
        try:
            times, dated = instants(
                column, replace(layout, date_format=None) if column.all_numbers else layout
            )
        except InputError:
            continue
        if dated and not np.isnan(times).all():
            medians[name] = float(np.nanmedian(times))
    return sorted(medians, key=medians.__getitem__)


def _record_roles(columns: dict[str, Column], layout: Layout) -> dict[str, str]:
    """Guess the column for each role, as if this were a table of records."""
    if meds.has_its_columns(columns):
        return dict(meds.COLUMNS)
    unassigned = [n for n, c in columns.items() if not named_like("row", n) and c.filled.any()]
    dates, roles = _date_columns(columns, layout), {}

    def assign(role: str, *candidates: list[str]) -> None:
        """Give the role to the first candidate that has none yet."""
        if name := next((n for names in candidates for n in names if n in unassigned), None):
            roles[role] = name
            unassigned.remove(name)

    def like(hint: str) -> list[str]:
        return [name for name in unassigned if named_like(hint, name)]

    numbers = [name for name in unassigned if columns[name].all_numbers and name not in dates]
    assign("id", like("person"), like("id"), unassigned[:1])
    assign("time", [n for n in dates if not named_like("stop", n)], like("start"), like("time"))
    assign("stop", dates, like("stop"))
    assign("supply", [name for name in like("supply") if name in numbers])
    texts = [name for name in unassigned if name not in (*numbers, *dates)]
    if len(unassigned) == 1:  # a last column with few values is more likely the value
        texts = [name for name in texts if not is_category(columns[name])]
    assign("code", like("item"), texts)
    marks = [name for name in like("status") if columns[name].answers() is not None]
    last_left = unassigned if len(unassigned) == 1 and "supply" not in roles else []
    assign("value", like("value"), marks, last_left)
    return roles


def _main_table_settings(
    main: _Summary, layout: Layout
) -> tuple[dict[str, str | None], dict[str, dict[str, Any]], dict[str, Any]]:
    """Guess what the main table's columns are.

    Returns its id, stop and start; an entry of `records` for each column that dates an event; and
    the outcome and the baseline.
    """
    columns, dates = main.columns, _date_columns(main.columns, layout)
    # A bound of follow-up is filled in for everyone.
    full_dates = [
        n for n in dates if columns[n].filled.all() and not re.search("birth|dob|born", fold(n))
    ]
    times = full_dates
    if not dates:
        times = [n for n, c in columns.items() if c.all_numbers and c.filled.all()]
    bounds: dict[str, str | None] = {"id": main.roles["id"]}
    for role, by_date in (("stop", full_dates[::-1]), ("start", full_dates)):
        by_name = [
            n for n in times if named_like(role, n) or re.search(_BOUND_NAMES[role], fold(n))
        ]
        bounds[role] = next((n for n in by_name + by_date if n not in bounds.values()), None)

    events = {
        name: {"table": main.path, "time": name}
        for name in dates
        if name not in full_dates and named_like("status", name)
    }

    rest = [n for n in columns if n not in (*bounds.values(), *dates) and not named_like("row", n)]
    status = next((n for n in rest if named_like("status", n) or "eof" in fold(n)), None)
    usable = [n for n in rest if columns[n].all_numbers or is_category(columns[n])]
    baseline = [n for n in usable if n != status and not named_like("code", n)]
    roles: dict[str, Any] = {"outcome": None, "baseline": baseline}
    if status and is_category(columns[status]):
        roles["outcome"] = status
        if columns[status].answers() is None:
            roles["event"] = []  # for the user to fill in
    return bounds, events, roles
