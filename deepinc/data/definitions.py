"""Checks the settings `records` and `define`: tables of dated records, and selections from them."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from deepinc.data.arrays import as_list
from deepinc.data.code_lists import read_code_list
from deepinc.data.durations import tidy_duration
from deepinc.errors import InputError, require_choice, require_known

Entries = dict[str, dict[str, Any]]
_IN_MEMORY = "YOUR_TABLE"  # stands for a frame, in a saved run
_CHOICES = {"time_of_day": ("start", "end"), "same_day": ("queue", "together")}
_FLAGS = ("last_day", "ignore_dots", "exact_ids")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_CONVERSION = re.compile(rf"(.+?)\s*\*\s*({_NUMBER})\s*([+-]\s*{_NUMBER})?")
_LIST_FILES = (".txt", ".csv", ".tsv")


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

    Without `codes` or `concepts`, it selects the whole table.
    """

    records: str | None = None
    codes: Any = ()
    supply: Any = None
    grace: Any = None
    convert: Any = ()  # each as "UNIT * FACTOR + OFFSET"
    expression: str | None = None
    concepts: Any = ()  # of an OMOP folder, by id or by name


def tidy_entries(setting: str, given: Any, kind: type[Source | Definition]) -> Entries | None:
    """Check the setting `records` or `define`, and return it as plain mappings for a run folder."""
    if given is None:
        return None
    example = "{table: labs.csv, time: date}" if kind is Source else "{records: labs, codes: [LDL]}"
    if kind is Definition and isinstance(given, Mapping):
        given = {k: {"expression": v} if isinstance(v, str) else v for k, v in given.items()}
    if not isinstance(given, Mapping) or not all(isinstance(v, Mapping) for v in given.values()):
        raise InputError(f"{setting} must map each name to its settings, as in ldl: {example}.")
    tidy_entry = _tidy_source if kind is Source else _tidy_definition
    entries = {}
    for name, entry in given.items():
        require_known(map(str, entry), [f.name for f in fields(kind)], f"{setting}.{name}.")
        filled = {key: value for key, value in entry.items() if value is not None}
        entries[str(name)] = tidy_entry(f"{setting}.{name}", filled)
    return entries or None


def _tidy_source(setting: str, entry: dict[str, Any]) -> dict[str, Any]:
    """Return an entry of `records` with its values as text, but for the table and the flags."""
    tidied = {key: value if key == "table" else str(value) for key, value in entry.items()}
    for key, choices in _CHOICES.items():
        if key in tidied:
            require_choice(f"{setting}.{key}", tidied[key], choices)
    for key in _FLAGS:
        if key in tidied:
            require_choice(f"{setting}.{key}", tidied[key].lower(), ("true", "false"))
            tidied[key] = tidied[key].lower() == "true"
    if "blank_supply" in tidied:
        tidied["blank_supply"] = tidy_length(f"{setting}.blank_supply", tidied["blank_supply"])
    return tidied


def _tidy_definition(setting: str, entry: dict[str, Any]) -> dict[str, Any]:
    """Return an entry of `define` with its lists as lists of text, and its files of codes read."""
    if "expression" in entry and len(entry) > 1:
        raise InputError(
            f"{setting} is an expression, so it can have no other setting. Give those "
            "to the definitions that it reads."
        )
    tidied = dict(entry)
    if "convert" in entry:
        tidied["convert"] = [str(text) for text in as_list(entry["convert"])]
        conversions(tidied["convert"])  # which refuses any that cannot be read
    for key in ("supply", "grace"):
        if key in entry:
            tidied[key] = tidy_length(f"{setting}.{key}", entry[key])
    for key in ("codes", "concepts"):
        if key in entry:
            tidied[key] = _tidy_codes(f"{setting}.{key}", entry[key], key)
    return tidied


def refuse_concepts(define: Entries | None) -> None:
    """Refuse a definition by concepts, for tables that are no OMOP folder and so have none."""
    for name, entry in (define or {}).items():
        if "concepts" in entry:
            raise InputError(
                f"define.{name}.concepts needs an OMOP folder as the path, with tables such as "
                "PERSON and OBSERVATION_PERIOD. For other tables, give records and codes."
            )


def code_file(given: Any) -> str | None:
    """Return the path if the value of `codes` or `concepts` names a file, and else None."""
    listed = [str(code) for code in as_list(given)]
    return listed[0] if len(listed) == 1 and listed[0].lower().endswith(_LIST_FILES) else None


def _tidy_codes(setting: str, given: Any, kind: str) -> list[str]:
    """Return the "codes" or "concepts" as text. Those in a file take the place of its name."""
    if path := code_file(given):
        try:
            return read_code_list(Path(path).expanduser(), kind)
        except InputError as error:
            raise InputError(f"{setting} names the file {path!r}, which {error}") from None
    codes = [str(code) for code in as_list(given)]
    if not codes:
        example = "[I21*]" if kind == "codes" else "[1118084, diclofenac]"
        raise InputError(f"{setting} is empty. List its {kind}, as in {example}.")
    if files := [code for code in codes if code_file(code)]:
        raise InputError(
            f"{setting} lists the file {files[0]!r} among other {kind}. Give one file alone, and "
            "put them all in it."
        )
    return codes


def conversions(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Return each casefolded unit's factor and offset, from texts such as "mg/dL * 0.02586"."""
    by_unit = {}
    for text in texts:
        if not (match := _CONVERSION.fullmatch(text.strip())):
            raise InputError(
                f"convert cannot read {text!r}. Give a unit, a factor and any offset, as in "
                "'mg/dL * 0.02586' or '% * 10.93 - 23.5'."
            )
        by_unit[match[1].casefold()] = float(match[2]), float((match[3] or "0").replace(" ", ""))
    return by_unit


def tidy_length(name: str, value: Any) -> Any:
    """Return a length of time as `tidy_duration` does, and refuse a negative one."""
    if str(length := tidy_duration(name, value)).startswith("-"):
        raise InputError(f"{name} is a length of time, so it cannot be negative ({value}).")
    return length


def without_frames(records: Entries) -> Entries:
    """Return `records` as a run saves them: with absolute paths, and a stand-in for each frame.

    The run can then be repeated from any folder, and its settings hold no data.
    """

    def saved_name(table: Any) -> str:
        on_disk = isinstance(table, str | os.PathLike) and table != _IN_MEMORY
        return str(Path(table).expanduser().absolute()) if on_disk else _IN_MEMORY

    return {
        name: entry | ({"table": saved_name(entry["table"])} if "table" in entry else {})
        for name, entry in records.items()
    }
