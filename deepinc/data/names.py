"""Finds the column that a user means."""

import re
import unicodedata
from collections.abc import Sequence

from deepinc.errors import InputError, suggest


def tidy(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def fold(name: object) -> str:
    return tidy(name).casefold()


def stub_of(name: str) -> str:
    """A for A_1."""
    return re.sub(r"[_. -]?\d+$", "", name)


def matches(name: object, columns: Sequence[str]) -> list[str]:
    """Columns of exactly this name or, failing that, of this name in another letter case."""
    return [c for c in columns if c == tidy(name)] or [c for c in columns if fold(c) == fold(name)]


def find(name: object, role: str, columns: Sequence[str]) -> str:
    found = matches(name, columns)
    if not found:
        raise InputError(f"There is no column {name!r} for {role}. {suggest(str(name), columns)}")
    if len(found) > 1:
        raise InputError(f"{name!r} could mean any of the columns {found}. Rename all but one.")
    return found[0]
