"""Reads the columns that mark a terminal event or leaving."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.errors import InputError

MARKS = ("ended", "censored", "observed")


def marked_rows(column: Column, role: str) -> Array:
    """True where follow-up stops. Besides 0/1, it takes ltmle's "censored" and "uncensored"."""
    words = set() if column.is_numeric else {text.casefold() for text in column.labels()[1]}
    if role == "ended" or not words or not words <= {"censored", "uncensored", "observed"}:
        return column.flags() == (role != "observed")
    if "censored" in words:
        return column.among(["censored"], role) == 1
    return np.zeros(len(column.cells), bool)


def refuse_reversed(single: dict[str, Column], left: Array, outcomes: Array) -> None:
    later = ~np.isnan(outcomes[:, 1:])
    goes_on = (left[:, :-1] & later).sum() / max(later.sum(), 1)
    undone = (left[:, :-1] & ~left[:, 1:]).sum() > (~left[:, :-1] & left[:, 1:]).sum()
    for role, other in (("censored", "observed"), ("observed", "censored")):
        if role in single and goes_on > (0.5 if undone else 0.9):
            raise InputError(
                f"Column {single[role].name!r}, read as {role}=, says that most subjects leave on "
                "rows that are followed by an outcome. If it is coded the other way, name it as "
                f"{other}=."
            )
