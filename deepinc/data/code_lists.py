"""Reads the codes or concepts of a definition from a text file: a bare list, or a table."""

import codecs
import csv
import io
import re
from pathlib import Path

from deepinc.errors import InputError

# What a file may call its column of codes, in letters and digits alone. The plainest come first.
_HEADERS = {
    "codes": (
        r"(concept|source)?codes?",
        r"\w*code(s|id)?|icd\d*(cm|pcs)?|atc|ndc|loinc|cpt4?|hcpcs|opcs4?|snomed(ct)?(id)?|ctv3id",
        r"conceptids?",
    ),
    "concepts": (r"conceptids?", r"ids?|concepts?", r"(concept)?names?"),
}


def read_code_list(path: Path, kind: str) -> list[str]:
    """Return the distinct codes of a file, as they are written. `kind` is "codes" or "concepts".

    Each error's message completes the sentence "The setting names the file ..., which".
    """
    header, *rows = _read_rows(path, kind)
    names = [re.sub(r"[\W_]", "", name.lower()) for name in header]
    for pattern in _HEADERS[kind]:
        if columns := [k for k, name in enumerate(names) if re.fullmatch(pattern, name)]:
            break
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
    for k, name in enumerate(names):
        marks_exclusions = re.fullmatch(r"(is)?excluded?", name)
        if marks_exclusions and any(row[k].lower() in ("true", "yes", "y", "1") for row in rows):
            raise InputError(
                f"marks some {kind} as excluded, in its column {header[k]!r}. List only those "
                "that count."
            )
    codes = list(dict.fromkeys(row[columns[0]] for row in rows if row[columns[0]]))
    if not codes:
        raise InputError(f"holds no {kind}. Write one on each line.")
    return codes


def _read_rows(path: Path, kind: str) -> list[list[str]]:
    """Return the cells of each line that is not blank."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Descriptions may be in any encoding, and only the codes are kept.
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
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
