"""The settings `records` and `define`: tables of dated records, and named selections from them."""

from __future__ import annotations

import codecs
import csv
import io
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
_LIST_FILES = (".txt", ".csv", ".tsv")
# What a file may call its column of codes, in letters and digits alone. The plainest come first.
_HEADERS = {
    "codes": (
        r"(concept|source)?codes?",
        r"\w*code(s|id)?|icd\d*(cm|pcs)?|atc|ndc|loinc|cpt4?|hcpcs|opcs4?|snomed(ct)?(id)?|ctv3id",
        r"conceptids?",
    ),
    "concepts": (r"conceptids?", r"ids?|concepts?", r"(concept)?names?"),
}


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
        for key in ("codes", "concepts"):
            if key in entry:
                entry[key] = _tidy_codes(f"{setting}.{name}.{key}", entry[key], key)
    return found or None


def refuse_concepts(define: Entries | None) -> None:
    """For tables that are no OMOP folder, and so have no concepts."""
    for name, entry in (define or {}).items():
        if "concepts" in entry:
            raise InputError(
                f"define.{name}.concepts needs an OMOP folder as the path, with tables such as "
                "PERSON and OBSERVATION_PERIOD. For other tables, give records and codes."
            )


def code_file(given: Any) -> str | None:
    """The path, if the value of `codes` or `concepts` names a file of them."""
    listed = [str(code) for code in as_list(given)]
    return listed[0] if len(listed) == 1 and listed[0].lower().endswith(_LIST_FILES) else None


def _tidy_codes(setting: str, given: Any, kind: str) -> list[str]:
    """The "codes" or "concepts" as texts. Those of a file take the place of its name."""
    if path := code_file(given):
        try:
            return _read_codes(Path(path).expanduser(), kind)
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


def _read_codes(path: Path, kind: str) -> list[str]:
    """The distinct codes of a file, as they are written. Errors follow the word "which"."""
    header, *rows = _read_rows(path, kind)
    names = [re.sub(r"[\W_]", "", name.lower()) for name in header]
    named = ([k for k, n in enumerate(names) if re.fullmatch(h, n)] for h in _HEADERS[kind])
    columns = next(filter(None, named), [])
    if not columns and not any(any(row[1:]) for row in (header, *rows)):
        columns, rows = [0], [header, *rows]  # a bare list, with no header
    if len(columns) != 1:
        raise InputError(
            f"does not show which of its columns {header[:10]} holds the {kind}. Call that one "
            f"{'code' if kind == 'codes' else 'concept_id'!r} in a header, or write one on each "
            "line."
        )
    if any(any(row[len(header) :]) for row in rows):
        raise InputError("has a row with more cells than its header. Put quotes round its texts.")
    rows = [row + [""] * (len(header) - len(row)) for row in rows]
    for k in (k for k, name in enumerate(names) if re.fullmatch(r"(is)?excluded?", name)):
        if any(row[k].lower() in ("true", "yes", "y", "1") for row in rows):
            raise InputError(
                f"marks some {kind} as excluded, in its column {header[k]!r}. List only those "
                "that count."
            )
    codes = list(dict.fromkeys(row[columns[0]] for row in rows if row[columns[0]]))
    if not codes:
        raise InputError(f"holds no {kind}. Write one on each line.")
    return codes


def _read_rows(path: Path, kind: str) -> list[list[str]]:
    """The cells of each line that is not blank."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Descriptions may be in any encoding, and only the codes are kept.
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    first = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = "\t" if "\t" in first else max(",;", key=first.count)
    is_list = path.suffix.lower() != ".csv" and "concept_id" not in first.lower()
    if kind == "concepts" and is_list:  # a concept's name may hold commas
        delimiter = "\t"
    try:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
        rows = [[cell.strip() for cell in row] for row in reader]
    except csv.Error as error:
        raise InputError(f"cannot be read as text ({error}). Check its quotes.") from None
    if not any(map(any, rows)):
        raise InputError(f"holds no {kind}. Write one on each line.")
    return [row for row in rows if any(row)]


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
