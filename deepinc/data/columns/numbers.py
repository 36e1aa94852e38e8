"""Reads numbers and durations that are written as text."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.io.remarks import DURATION

OTHER = {".": ",", ",": "."}
_SPACERS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_HUNDREDS = re.compile(r"[+-]?[1-9]\d\d(?:[.,]\d\d?)?")
_ISO_DURATION = re.compile(r"(-?)P(?=.*\d)(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+\.?\d*)S)?)?")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:\{thousands}\d{{2,3}})*\{thousands}\d{{3}}|\d+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:\{decimal}\d*)?|\{decimal}\d+)(?:e[+-]?\d+)?|inf|infinity)"
    )


_NUMBER = {mark: _number_pattern(mark, other) for mark, other in OTHER.items()}


def _spelled(text: str) -> str:
    return _SPACERS.sub("", text.lower().replace("\u2212", "-"))


def read_number(text: str, decimal: str) -> float:
    """Return the number, or NaN if the text is no number with this decimal mark."""
    if not _NUMBER[decimal].fullmatch(text := _spelled(text)):
        return np.nan
    return float(text.replace(OTHER[decimal], "").replace(",", "."))


def read_duration(text: str) -> float:
    """Return the duration in days, or NaN if the text is no duration."""
    if match := DURATION.fullmatch(text):
        days, minus, hours, minutes, seconds = match.groups("0")
        fraction = (3600 * float(hours) + 60 * float(minutes) + float(seconds)) / 86_400
        return float(days) + (-fraction if minus else fraction)
    if match := _ISO_DURATION.fullmatch(text):
        days, hours, minutes, seconds = match.groups("0")[1:]
        fraction = (3600 * float(hours) + 60 * float(minutes) + float(seconds)) / 86_400
        return (float(days) + fraction) * (-1 if match[1] else 1)
    return np.nan


PROBE_CELLS = 1000  # tried first, so that a column of text is given up on quickly


def read_simple(texts: pd.Series[Any]) -> tuple[Array, str | None] | None:
    """Return the numbers and the decimal mark that they show, or None if that is in doubt.

    This is a fast path for a column that can be read in one way only.
    """
    probe = _read_listed(texts.iloc[:PROBE_CELLS])
    if probe is None or len(texts) <= PROBE_CELLS:
        return probe
    mark = probe[1]
    if getattr(texts.dtype, "storage", None) == "pyarrow":  # which converts many times faster
        # The conversion itself fails at a comma, but it would take any point for a decimal one.
        safe = mark == "." or not texts.str.contains(".", regex=False).any()
        plain = texts.str.replace(",", ".", regex=False) if mark == "," else texts
        with suppress(ValueError):
            if safe:
                return plain.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan), mark
    return _read_listed(texts)


def _read_listed(cells: pd.Series[Any]) -> tuple[Array, str | None] | None:
    """Do as `read_simple` does, through Python's own `float`."""
    texts = cells.to_numpy(object, na_value="nan").tolist()
    joined = "\n".join(texts)
    if not joined.isascii() or joined.encode().translate(None, b"0123456789.,+-eE na\n"):
        return None
    marks = [mark for mark in OTHER if mark in joined]
    if marks:
        # A second mark, or one that could stand between thousands in every cell, is not simple.
        clear = rf"\{marks[0]}(?:\d\d?(?!\d)|\d{{4}}|(?<=(?<!\d)0.)\d|(?<=\d{{4}}.)\d)"
        if len(marks) > 1 or not re.search(clear, joined):
            return None
    if marks == [","]:
        texts = [text.replace(",", ".") for text in texts]
    try:
        numbers = np.fromiter(map(float, texts), float, len(texts))
    except ValueError:
        return None
    return numbers, marks[0] if marks else None


@dataclass(frozen=True)
class Spelling:
    """What the cells of one column say about its decimal mark."""

    clear: str | None = None  # the mark of numbers such as 2.5, which have one reading
    unclear: str | None = None  # the mark in numbers such as 1.234, which have two
    hundreds: bool = False  # it has numbers such as 992, as a column of thousands would
    grouped: bool = False  # it has numbers such as 1,234.5, so it does mark thousands

    @classmethod
    def of(cls, texts: Iterable[str]) -> Spelling:
        """Return what these texts show."""
        spelled = [_spelled(text) for text in texts]
        marked = [text for text in spelled if "." in text or "," in text]
        fits = {mark: {t for t in marked if _NUMBER[mark].fullmatch(t)} for mark in OTHER}
        both = fits["."] & fits[","]
        clear = max(OTHER, key=lambda mark: len(fits[mark]))
        only = fits[clear] - both
        # Of the unclear marks, the one that would become a thousands mark matters most.
        unclear = [m for m in (OTHER[clear], clear) if any(m in text for text in both)]
        return cls(
            clear if only else None,
            unclear[0] if unclear else None,
            any(map(_HUNDREDS.fullmatch, spelled)),
            any(OTHER[clear] in text for text in only),
        )

    def decimal(self, given: str | None, others: set[str]) -> str | None:
        """Return the column's decimal mark, or None if the user must say.

        `others` are the clear marks of the other columns in use.
        """
        if self.unclear is None:
            return self.clear or given or "."
        if self.clear == self.unclear or (self.clear and self.grouped):
            return self.clear
        if given:
            return given
        if self.clear:
            return self.clear if self.hundreds else None
        if others == {OTHER[self.unclear]}:
            return OTHER[self.unclear]
        agreed = others == {self.unclear} or (self.unclear == "." and not others)
        return self.unclear if agreed and not self.hundreds else None

    def only_others_say_thousands(self, given: str | None, others: set[str]) -> bool:
        """Say whether a mark is read as thousands on the word of other columns alone.

        A table may be pasted together from several sources, so this deserves a warning.
        """
        own_evidence = given or self.clear or self.hundreds
        return bool(self.unclear and not own_evidence and others == {OTHER[self.unclear]})


def could_be_either(text: str) -> bool:
    """Say whether the text is one number with a decimal point, and another with a comma."""
    with_point, with_comma = read_number(text, "."), read_number(text, ",")
    return abs(with_point - with_comma) > 0  # false if either is NaN
