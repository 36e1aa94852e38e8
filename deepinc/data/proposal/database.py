"""Describes several tables, or a MEDS data set, and proposes a study file for them."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.audit import Audit
from deepinc.data.columns.cells import label
from deepinc.data.columns.column import Column
from deepinc.data.columns.times import instants
from deepinc.data.durations import tidy_duration
from deepinc.data.io.arrow import first_parquet, parquet_columns
from deepinc.data.io.formats import by_ending
from deepinc.data.io.packed import unpacked_name
from deepinc.data.io.tables import open_parts
from deepinc.data.layout import Layout
from deepinc.data.names import fold, named_like
from deepinc.data.proposal.table import Proposal, described_columns, is_category
from deepinc.data.shapes.clocks import step_for_spells
from deepinc.data.shapes.records import meds
from deepinc.errors import InputError

_LISTED, _DEFINED = 10, 3  # of a table's commonest codes
_SAMPLE = 200_000  # rows of a table of records that are described
_BOUNDS = {"start": r"^(join|enrol|regist)", "stop": r"^(left|leave|disenrol|dereg|last|eof)"}


def tables_in(given: Any) -> dict[str, Any] | None:
    """By name, if a list, a mapping or a folder holds several tables."""
    if isinstance(given, Mapping):
        return {str(name): table for name, table in given.items()}
    if isinstance(given, list | tuple):
        stems = [_stem(t) if isinstance(t, str | os.PathLike) else "table" for t in given]
        names = [s if stems.count(s) == 1 else f"{s}_{k + 1}" for k, s in enumerate(stems)]
        return dict(zip(names, given, strict=True))
    if (
        not isinstance(given, str | os.PathLike)
        or not (folder := Path(given).expanduser()).is_dir()
    ):
        return None
    if meds.shards_of(folder):
        return {meds.EVENTS: folder}
    entries = sorted(p for p in folder.iterdir() if not p.name.startswith((".", "_", "~")))
    parts = {p: first_parquet(p) if p.is_dir() else p for p in entries}
    files = {p: f for p, f in parts.items() if f and by_ending(unpacked_name(f.name))}
    one_table = len({parquet_columns(file) or file for file in files.values()}) == 1
    return None if one_table or not files else tables_in(list(files))


def is_stream(table: Any) -> bool:
    """One Parquet file or frame in the form of MEDS."""
    on_disk = isinstance(table, str | os.PathLike)
    names = parquet_columns(Path(table).expanduser()) if on_disk else getattr(table, "columns", ())
    return isinstance(names, tuple | pd.Index) and meds.has_its_columns(names)


def _stem(path: str | os.PathLike[str]) -> str:
    return Path(unpacked_name(Path(path).name)).stem


@dataclass(eq=False)
class _Look:
    """What one table seems to hold."""

    place: str | None
    rows: int
    described: dict[str, str]
    columns: dict[str, Column]
    roles: dict[str, str]
    codes: Counter[str]
    statics: list[str]

    @property
    def is_stream(self) -> bool:
        return meds.has_its_columns(self.columns)

    @property
    def is_main(self) -> bool:
        ids = self.columns[self.roles["id"]].cells if "id" in self.roles else None
        return ids is not None and self.rows == len(ids) and ids.is_unique


def propose_database(tables: dict[str, Any], layout: Layout) -> Proposal:
    looks = {name: _look(name, table, layout) for name, table in tables.items()}
    mains = [name for name, look in looks.items() if look.is_main]
    main = max(mains, key=lambda name: (looks[name].rows, len(looks[name].columns)), default=None)
    stream = next((n for n, look in looks.items() if look.is_stream and len(looks) == 1), None)
    data: dict[str, Any] = {"path": looks[main or stream or ""].place if main or stream else None}
    records = {
        name: {"table": look.place} | look.roles
        for name, look in looks.items()
        if name not in (main, stream)
    }
    define = _commonest({name: look for name, look in looks.items() if name != main}, stream)
    named = [name for name, entry in records.items() if "value" in entry and "code" not in entry]
    roles: dict[str, Any] = {"outcome": None, "baseline": []}
    if stream:
        look = looks[stream]
        roles["baseline"] = ["age"] * (meds.BIRTH in look.codes) + look.statics
        define |= {"death": {"codes": [meds.DEATH]}} if meds.DEATH in look.codes else {}
    elif main:
        data |= _follow_up(looks[main], layout, records, roles)
    for entry in records.values():
        if entry.get("id") == data.get("id"):
            entry.pop("id", None)
    covariates = named + [key for key in define if key != "death"]
    data |= ({"records": records} if records else {}) | ({"define": define} if define else {})
    dated = any(_dates(look.columns, layout) for look in looks.values())
    every = "30d" if dated else _step(looks[main], data.get("stop")) if main else None
    data |= {"entry": None, "lookback": None, "exclude": [], "every": every, "treatment": None}
    data |= roles | {"covariates": covariates}
    remarks = ("No table has one row for each subject. Name one as path.",) * (not (main or stream))
    rows = sum(look.rows for look in looks.values())
    return Proposal(rows, _described(looks, main), data, remarks, tables=len(looks))


def _commonest(looks: dict[str, _Look], stream: str | None) -> dict[str, dict[str, Any]]:
    """A definition for each of a few codes, to show the form."""
    define: dict[str, dict[str, Any]] = {}
    for name, look in looks.items():
        for code in [code for code, _ in look.codes.most_common() if code != meds.BIRTH][:_DEFINED]:
            key = re.sub(r"\W+", "_", code).strip("_").lower() or name
            key = f"{name}_{key}" if key in (*define, *looks) or key[0].isdigit() else key
            define[key] = ({} if name == stream else {"records": name}) | {"codes": [code]}
    return define


def _described(looks: dict[str, _Look], main: str | None) -> dict[str, str]:
    described = {}
    for name, look in looks.items():
        described[f"{name}:"] = f"{look.rows:,} rows" + ", one a subject" * (name == main)
        described |= {f"  {name}.{column}": text for column, text in look.described.items()}
        if look.codes and name != main:
            listed = (f"{code} ({count:,})" for code, count in look.codes.most_common(_LISTED))
            described[f"  {name}, commonest codes"] = ", ".join(listed)
    return described


def _step(look: _Look, stop: str | None) -> Any:
    if stop is None or not look.columns[stop].all_numbers:
        return None
    return tidy_duration("every", step_for_spells(np.zeros(1), look.columns[stop].numbers()))


def _look(name: str, table: Any, layout: Layout) -> _Look:
    place = (
        str(Path(table).expanduser().absolute()) if isinstance(table, str | os.PathLike) else None
    )
    look, statics = None, Counter[str]()
    try:
        for part in open_parts(meds.shards_of(table) or table, layout, [], Audit()):
            if look is None:
                sample = (
                    part
                    if len(part) <= _SAMPLE or _unique_ids(part)
                    else part.sample(_SAMPLE, random_state=0)
                )
                described, columns = described_columns(sample, layout, Audit())
                look = _Look(place, 0, described, columns, _roles(columns, layout), Counter(), [])
            look.rows += len(part)
            if "code" in look.roles:
                codes = part[look.roles["code"]]
                look.codes.update({label(c): int(k) for c, k in codes.value_counts().items() if k})
                if look.is_stream:
                    statics.update(map(label, codes[part["time"].isna()].dropna().unique()))
    except InputError as error:
        raise InputError(f"In the table {name!r}: {error}") from None
    assert look is not None
    look.statics = sorted({code.rpartition("//")[0] or code for code in statics})[:_LISTED]
    return look


def _unique_ids(part: pd.DataFrame) -> bool:
    return any(named_like("id", name) and cells.is_unique for name, cells in part.items())


def _dates(columns: dict[str, Column], layout: Layout) -> dict[str, float]:
    """The columns of dates, from the earliest to the latest by their medians."""
    found = {}
    for name, column in columns.items():
        try:
            times, dated = instants(
                column, replace(layout, date_format=None) if column.all_numbers else layout
            )
        except InputError:
            continue
        if dated and not np.isnan(times).all():
            found[name] = float(np.nanmedian(times))
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _roles(columns: dict[str, Column], layout: Layout) -> dict[str, str]:
    """As if it were a table of records."""
    if meds.has_its_columns(columns):
        return dict(meds.COLUMNS)
    free = [name for name, c in columns.items() if not named_like("row", name) and c.filled.any()]
    dates, roles = list(_dates(columns, layout)), {}

    def take(role: str, *choices: list[str]) -> None:
        if name := next((n for names in choices for n in names if n in free), None):
            roles[role] = name
            free.remove(name)

    def like(hint: str) -> list[str]:
        return [name for name in free if named_like(hint, name)]

    numbers = [name for name in free if columns[name].all_numbers and name not in dates]
    take("id", like("person"), like("id"), free[:1])
    take("time", [n for n in dates if not named_like("stop", n)], like("start"), like("time"))
    take("stop", dates, like("stop"))
    take("supply", [name for name in like("supply") if name in numbers])
    texts = [name for name in free if name not in (*numbers, *dates)]
    take(
        "code",
        like("item"),
        texts if len(free) > 1 else [n for n in texts if not is_category(columns[n])],
    )
    marks = [name for name in like("status") if columns[name].answers() is not None]
    take("value", like("value"), marks, free if len(free) == 1 and "supply" not in roles else [])
    return roles


def _follow_up(
    look: _Look, layout: Layout, records: dict[str, dict[str, Any]], roles: dict[str, Any]
) -> dict[str, Any]:
    """The main table's id, start and stop. Its other columns go to `records` and `roles`."""
    columns, dates = look.columns, _dates(look.columns, layout)
    whole = [
        n for n in dates if columns[n].filled.all() and not re.search("birth|dob|born", fold(n))
    ]
    found: dict[str, str | None] = {"id": look.roles["id"]}
    times = whole if dates else [n for n, c in columns.items() if c.all_numbers and c.filled.all()]
    for role, others in (("stop", whole[::-1]), ("start", whole)):
        named = [n for n in times if named_like(role, n) or re.search(_BOUNDS[role], fold(n))]
        found[role] = next((name for name in named + others if name not in found.values()), None)
    for name in (name for name in dates if name not in whole and named_like("status", name)):
        records[name] = {"table": look.place, "time": name}
    free = [n for n in columns if n not in (*found.values(), *dates) and not named_like("row", n)]
    status = next((n for n in free if named_like("status", n) or "eof" in fold(n)), None)
    if status and is_category(columns[status]):
        roles |= {"outcome": status} | ({"event": []} if columns[status].answers() is None else {})
    usable = (n for n in free if columns[n].all_numbers or is_category(columns[n]))
    roles["baseline"] = [n for n in usable if n != status and not named_like("code", n)]
    return found
