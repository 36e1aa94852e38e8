"""The settings `records` and `define`: tables of dated records, and named selections from them."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from deepinc.data.arrays import as_list
from deepinc.data.durations import tidy_duration
from deepinc.errors import InputError, require_choice, require_known

Entries = dict[str, dict[str, Any]]
_IN_MEMORY = "YOUR_TABLE"  # stands for a frame, in a saved run
_CHOICES = {"time_of_day": ("start", "end"), "same_day": ("queue", "together")}
_FLAGS = ("last_day", "ignore_dots", "exact_ids")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_CONVERSION = re.compile(rf"(.+?)\s*\*\s*({_NUMBER})\s*([+-]\s*{_NUMBER})?")


@dataclass(frozen=True)
class Source:
    """An entry of `records`. Without `table` or `dataset`, it is the main table."""

    table: Any = None
    dataset: str | None = None
    id: str | None = None
    time: str | None = None
    code: str | None = None
    value: str | None = None
    stop: str | None = None
    supply: str | None = None
    # As for the main table, whose settings these are by default.
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    unit: str | None = None  # the column of each value's unit
    blank_supply: Any = None  # stands for a supply that is not recorded
    # How to read what could mean two things. With None, see `shapes/records/readings.py`.
    time_of_day: str | None = None
    same_day: str | None = None
    last_day: bool | None = None
    ignore_dots: bool | None = None
    exact_ids: bool | None = None


@dataclass(frozen=True)
class Definition:
    """An entry of `define`. It selects records, or else is an `expression` of other names.

    Without `codes`, it selects the whole table.
    """

    records: str | None = None
    codes: Any = ()
    supply: Any = None
    grace: Any = None
    convert: Any = ()  # each as "UNIT * FACTOR + OFFSET"
    expression: str | None = None


def tidy_entries(setting: str, given: Any, kind: type[Source | Definition]) -> Entries | None:
    """As plain mappings, which a run folder can hold."""
    if given is None:
        return None
    example = "{table: labs.csv, time: date}" if kind is Source else "{records: labs, codes: [LDL]}"
    if kind is Definition and isinstance(given, Mapping):
        given = {k: {"expression": v} if isinstance(v, str) else v for k, v in given.items()}
    if not isinstance(given, Mapping) or not all(isinstance(v, Mapping) for v in given.values()):
        raise InputError(f"{setting} must map each name to its settings, as in ldl: {example}.")
    found = {}
    for name, entry in given.items():
        require_known(map(str, entry), [f.name for f in fields(kind)], f"{setting}.{name}.")
        found[str(name)] = entry = {key: value for key, value in entry.items() if value is not None}
        if kind is Source:
            entry |= {key: str(value) for key, value in entry.items() if key != "table"}
            entry |= _readings(f"{setting}.{name}", entry)
            continue
        if "expression" in entry and len(entry) > 1:
            raise InputError(
                f"{setting}.{name} is an expression, so it can have no other setting. Give those "
                "to the definitions that it reads."
            )
        if "convert" in entry:
            entry["convert"] = [str(text) for text in as_list(entry["convert"])]
            conversions(entry["convert"])  # which refuses any that cannot be read
        for key in {"supply", "grace"} & {*entry}:
            entry[key] = tidy_length(f"{setting}.{name}.{key}", entry[key])
        if "codes" in entry:
            entry["codes"] = [str(code) for code in as_list(entry["codes"])]
            if not entry["codes"]:
                raise InputError(f"{setting}.{name}.codes is empty. List its codes, as in [I21*].")
    return found or None


def _readings(name: str, entry: dict[str, Any]) -> dict[str, Any]:
    """Those of a table's settings that are not text, or that have few choices."""
    tidied: dict[str, Any] = {}
    for key, choices in _CHOICES.items():
        if key in entry:
            require_choice(f"{name}.{key}", entry[key], choices)
    for key in {*_FLAGS} & {*entry}:
        require_choice(f"{name}.{key}", entry[key].lower(), ("true", "false"))
        tidied[key] = entry[key].lower() == "true"
    if "blank_supply" in entry:
        tidied["blank_supply"] = tidy_length(f"{name}.blank_supply", entry["blank_supply"])
    return tidied


def conversions(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    """For each unit, in one letter case: the factor on its values, and what is then added."""
    found = {}
    for text in texts:
        if not (parts := _CONVERSION.fullmatch(text.strip())):
            raise InputError(
                f"convert cannot read {text!r}. Give a unit, a factor and any offset, as in "
                "'mg/dL * 0.02586' or '% * 10.93 - 23.5'."
            )
        found[parts[1].casefold()] = float(parts[2]), float((parts[3] or "0").replace(" ", ""))
    return found


def tidy_length(name: str, value: Any) -> Any:
    if str(length := tidy_duration(name, value)).startswith("-"):
        raise InputError(f"{name} is a length of time, so it cannot be negative ({value}).")
    return length


def without_frames(records: Entries) -> Entries:
    """With absolute paths, so that a run can be repeated from any folder, and with no data."""

    def place(table: Any) -> str:
        on_disk = isinstance(table, str | os.PathLike) and table != _IN_MEMORY
        return str(Path(table).expanduser().absolute()) if on_disk else _IN_MEMORY

    return {
        name: entry | ({"table": place(entry["table"])} if "table" in entry else {})
        for name, entry in records.items()
    }
