"""Reads a column's cells as labels, numbers or flags. Each distinct value is parsed once."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, is_binary
from deepinc.data.columns.numbers import (
    Spelling,
    could_be_either,
    read_duration,
    read_number,
    read_simple,
)
from deepinc.data.columns.values import MISSING, exact_up_to, label, match_key, precision
from deepinc.data.io.request import UNREAD
from deepinc.errors import InputError, suggest

_SHEET_ERROR = re.compile(r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#{3,})")
_WORDS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
# A letter counts only beside its partner: F and N are two categories, not false and no.
_LETTERS = ({"y": 1.0, "n": 0.0}, {"t": 1.0, "f": 0.0})
DATE = re.compile(
    r"\d{1,4}[-/. ]\w{1,9}[-/., ]+\d{1,4}.*|\d{4}-\d\d|[A-Za-z]{3,9}\.? \d\d?,? \d{4}.*"
    r"|\d\d(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\d{4}.*"
)
_TWO_PARTS = re.compile(r"\d+:[0-5]\d")
_SHORTENED = re.compile(r"\d[.,]\d{1,5}E\+1[1-9]")  # how a spreadsheet exports a long number
_WITH_UNIT = re.compile(r"\W*\d[\d.,]*\D*")  # as in "7 kg" or "<5"

# Numbers beside text are codes, such as 1, 2 and 3+, if they are few and the text is common.
MAX_CODES, MIN_TEXT_SHARE = 10, 0.05
MAX_BANDS = 12  # more distinct values like "7 kg" are amounts, and not bands such as "65+"
MAX_FINITE = 1e150  # the square of a larger number is close to overflowing
MAX_LISTED = 6  # values that a message shows


@dataclass(frozen=True, eq=False)
class Column:
    """A named column, read as its role requires. What is unclear is refused."""

    name: str
    cells: pd.Series[Any]
    missing: Sequence[object] = ()  # further values that mean "missing"
    decimal: str | None = None  # if None, the cells decide
    doubtful: bool = False  # the table leaves it open whether 1.234 is a thousand

    def refuse(self, rows: Array, problem: str, remedy: str) -> NoReturn:
        """Raise an InputError that quotes the first of these rows."""
        row = int(np.argmax(rows))
        cell = "" if self.cells.isna().iloc[row] else label(self.cells.iloc[row])
        raise InputError(
            f"Column {self.name!r} {problem}: {cell!r} in row {self.cells.index[row]}. {remedy}"
        )

    @property
    def is_numeric(self) -> bool:
        """Say whether the cells are stored as numbers."""
        return pd.api.types.is_numeric_dtype(self.cells.dtype)

    def with_decimal(self, mark: str | None) -> Column:
        """Return a copy with this decimal mark, which holds for any part of its rows."""
        settled = replace(self, decimal=mark, doubtful=mark is None)
        # What was worked out without the mark need not be worked out again.
        kept = vars(self).keys() & {"_simple", "_distinct", "_texts", "_typed", "_not_listed"}
        vars(settled).update({name: vars(self)[name] for name in kept})
        return settled

    @property
    def filled(self) -> Array:
        """Return which rows have a value."""
        if self._simple is not None and self.all_numbers:
            return ~np.isnan(self._parsed[0])
        return self._spread(self._known, False)

    def labels(self, as_written: bool = False) -> tuple[Array, Array]:
        """Return each row's code (-1 if missing), and the sorted texts of the codes.

        `as_written` keeps an id such as NA.
        """
        if as_written and not self._whole:
            self._refuse_damaged_ids()
        known = self._texts != "" if as_written else self._known
        codes, texts = pd.factorize(np.where(known, self._texts, np.nan), sort=True)
        return self._spread(codes, -1), texts

    def rows_of(self, text: str) -> Array:
        """Return which rows hold this text."""
        return self._spread(self._texts == text, False)

    def _refuse_damaged_ids(self) -> None:
        """Refuse ids that were rounded or lost on their way here, and may have merged subjects."""
        limit = exact_up_to(precision(self.cells))
        rounded = [
            abs(v) >= limit if isinstance(v, float) else bool(_SHORTENED.fullmatch(text))
            for v, text in zip(self._distinct[1], self._texts, strict=True)
        ]
        if any(rounded):
            self.refuse(
                self._spread(np.array(rounded), False),
                "has ids too long for floating-point numbers, which may have merged some",
                "Export the column again from its source, as text or as integers.",
            )
        errors = [bool(_SHEET_ERROR.fullmatch(text)) for text in self._texts]
        if any(errors):
            self.refuse(
                self._spread(np.array(errors), False), "has a spreadsheet's error", "Correct it."
            )

    @property
    def stored_dates(self) -> set[str]:
        """Return the labels of the cells that are held as dates, and not written as text."""
        return set(self._texts[[isinstance(v, date | np.datetime64) for v in self._distinct[1]]])

    @property
    def all_numbers(self) -> bool:
        """Say whether every value can be read as a number."""
        return not self._parsed[1].any()

    @property
    def is_text(self) -> bool:
        """Say whether these are categories, and not numbers with a stray word or a unit."""
        numbers, text = self._parsed
        if not text.any():
            return False
        values = np.unique(numbers[~np.isnan(numbers)])
        if len(values):
            whole = bool((values == values.round()).all())
            return whole and len(values) <= MAX_CODES and text.mean() >= MIN_TEXT_SHARE
        words = self._texts[np.unique(self._distinct[0][text])]
        titres = all(word.startswith("1:") for word in words)
        if len(words) > 2 and all(map(_TWO_PARTS.fullmatch, words)) and not titres:
            self.refuse(
                text,
                "may hold hours and minutes, or minutes and seconds",
                "Write them as h:mm:ss or as numbers, or name a covariate in categorical=.",
            )
        return len(words) <= MAX_BANDS or not all(map(_WITH_UNIT.fullmatch, words))

    def numbers(self) -> Array:
        """Return each row's number (NaN if missing), and refuse text or an infinite value."""
        numbers, text = self._parsed
        if text.any():
            self.refuse(
                text,
                "should hold numbers, but has text",
                "Correct it, list it in missing= if it means no value, or, for a covariate whose "
                "values are categories, name the column in categorical=.",
            )
        if (huge := np.abs(numbers) > MAX_FINITE).any():
            self.refuse(huge, "has an infinite value", "Correct it, or leave the cell empty.")
        return numbers

    def answers(self) -> Array | None:
        """Return 1, 0 or NaN if every cell says yes or no in a usual way, and else None."""
        numbers, text = self._parsed
        if text.any():
            said = [word.casefold() for word in self._texts]
            meaning = _WORDS | max(_LETTERS, key=lambda pair: len(pair.keys() & said))
            words = np.array([meaning.get(word, -1.0) for word in said])
            numbers = np.where(text, self._spread(words, np.nan), numbers)
        return numbers if is_binary(numbers) else None

    def flags(self, remedy: str = "Recode it.") -> Array:
        """Return 1, 0 or NaN for each row, and refuse a cell that is neither yes nor no."""
        answers = self.answers()
        if answers is None:
            codes, texts = self.labels()
            odd = np.array([t.casefold() not in {*_WORDS, "0", "1"} for t in texts])
            listed = ", ".join(map(repr, texts[:MAX_LISTED]))
            if len(texts) > MAX_LISTED:
                listed += ", ..."
            self.refuse(
                odd[codes] & (codes >= 0),
                f"must be 0/1, yes/no or true/false, but has {len(texts)} values ({listed})",
                remedy,
            )
        return answers

    def ranked(self, levels: Sequence[object], option: str) -> Array:
        """Return each value's position among these levels, and NaN for a missing one."""
        codes, texts = self.labels()
        keys = [match_key(label(level)) for level in levels]
        if len(set(keys)) < len(keys):
            raise InputError(f"{option} lists a level twice. Give each once, lowest first.")
        known = {match_key(text) for text in texts}
        for level, key in zip(levels, keys, strict=True):
            if key not in known:
                raise InputError(
                    f"{option} names {level!r}, which is not in column {self.name!r}, or is read "
                    f"as missing. {suggest(label(level), texts)}"
                )
        ranks = [keys.index(key) if key in keys else -1 for key in map(match_key, texts)]
        positions = np.append(ranks, np.nan)[codes]
        if (positions < 0).any():
            # A bare code in missing= would also blank the real values of other columns.
            entry = f"{self.name}={texts[codes[positions < 0][0]]}"
            remedy = f"Add it there or, if it means no value, add {entry!r} to missing=."
            self.refuse(positions < 0, f"has a value that {option} does not list", remedy)
        return positions

    def among(self, chosen: Sequence[object], option: str) -> Array:
        """Return 1 for the chosen values, 0 for any other, and NaN for a missing one."""
        codes, texts = self.labels()
        keys, wanted = [match_key(text) for text in texts], [match_key(label(v)) for v in chosen]
        if wanted in (["0.0"], ["1.0"]) and wanted[0] not in keys:  # it may be written yes, or true
            answers = self.answers()
            if answers is not None and (answers == float(wanted[0])).any():
                return answers if wanted == ["1.0"] else 1 - answers
        for value, key in zip(chosen, wanted, strict=True):
            if key not in keys:
                raise InputError(
                    f"{option} names {value!r}, which is not in column {self.name!r}. "
                    f"{suggest(label(value), texts)}"
                )
        return np.where(codes < 0, np.nan, np.array([key in wanted for key in keys])[codes])

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """Return each row's position among the distinct values (-1 if empty), and those."""
        try:
            codes, distinct = pd.factorize(self.cells)
        except TypeError:
            raise InputError(
                f"Column {self.name!r} holds lists. Give it one value a cell, or name it in codes=."
            ) from None
        values = np.asarray(distinct, dtype=object)
        if len(values) == 1 and isinstance(values[0], str) and values[0] == UNREAD:
            raise InputError(f"Column {self.name!r} was not read. Give it a role to see why.")
        return codes, values

    @cached_property
    def _texts(self) -> Array:
        if self._whole:
            return self._distinct[1].astype(np.int64).astype(str).astype(object)
        return np.array([label(value) for value in self._distinct[1]], dtype=object)

    @cached_property
    def _whole(self) -> bool:
        """Say whether these are exact whole numbers, which need no look one by one."""
        if self.cells.dtype.kind not in "iuf":
            return False
        values = self._distinct[1].astype(float)
        exact = np.abs(values) < exact_up_to(precision(self.cells))
        return bool((exact & (values == values.round())).all())

    @cached_property
    def _typed(self) -> Array:
        """Return which distinct values are held as numbers."""
        return np.array([isinstance(v, Real | Decimal) for v in self._distinct[1]], bool)

    def _spread(self, values: Any, absent: object) -> Array:
        """Turn an array over the distinct values into one over the rows."""
        return np.append(values, np.array([absent], dtype=values.dtype))[self._distinct[0]]

    @cached_property
    def _missing_numbers(self) -> Array:
        """Return the numbers that mean "missing", also as single precision rounds them."""
        keys = pd.Series([match_key(label(value)) for value in self.missing], dtype=object)
        codes = pd.to_numeric(keys, errors="coerce").dropna().to_numpy(float)
        with np.errstate(over="ignore"):
            fractions = codes[codes != codes.round()].astype(np.float32)
            return np.concatenate([codes, fractions, codes.astype(precision(self.cells))])

    @cached_property
    def _not_listed(self) -> Array:
        """Return which distinct values are no word for "missing", usual or listed."""
        listed = MISSING | {label(value).casefold() for value in self.missing}
        listed |= {f"{text} 00:00:00" for text in listed}
        return np.array([text.casefold() not in listed for text in self._texts], bool)

    @cached_property
    def _known(self) -> Array:
        """Return which distinct values are not missing, and refuse a spreadsheet's error."""
        known = self._not_listed
        if len(self._missing_numbers):
            known = known & ~np.isin(self._distinct_numbers, self._missing_numbers)
        errors = known & np.array([bool(_SHEET_ERROR.fullmatch(t)) for t in self._texts], bool)
        if errors.any():
            self.refuse(
                self._spread(errors, False),
                "has a spreadsheet's error",
                "Correct the cell, or list the error in missing= if it means no value.",
            )
        return known

    @cached_property
    def _simple(self) -> tuple[Array, str | None] | None:
        """Return the numbers and their decimal mark, if they can be read in one way only.

        This is a fast path, since millions of cells are slow to parse one by one.
        """
        if self.is_numeric:
            return self.cells.to_numpy(float, na_value=np.nan), None
        if pd.api.types.infer_dtype(self.cells) != "string":
            return None
        words = [form for word in MISSING for form in (word, word.upper())]
        absent = self.cells.isin([*words, "NaN", *map(label, self.missing)])
        return read_simple(self.cells.mask(absent) if absent.any() else self.cells)

    @cached_property
    def spelling(self) -> Spelling:
        """Return what the cells say about their decimal mark."""
        if self._simple is not None:
            return Spelling(clear=self._simple[1])
        if self.cells.dtype.kind == "M":
            return Spelling()
        return Spelling.of(self._texts[self._not_listed & ~self._typed])

    @cached_property
    def _mark(self) -> str | None:
        return self.decimal or (None if self.doubtful else self.spelling.decimal(None, set()))

    @cached_property
    def _distinct_numbers(self) -> Array:
        values, typed = np.full(len(self._texts), np.nan), self._typed
        values[typed] = self._distinct[1][typed].astype(float)
        written, mark = self._not_listed & ~typed, self._mark or "."
        values[written] = [read_number(text, mark) for text in self._texts[written]]
        return values

    @cached_property
    def _parsed(self) -> tuple[Array, Array]:
        """Return each row's number, and whether it holds text that is no number."""
        if self._simple is not None and self._simple[1] in (None, self._mark):
            numbers = self._simple[0]
            if len(self._missing_numbers):
                numbers = np.where(np.isin(numbers, self._missing_numbers), np.nan, numbers)
            return numbers, np.zeros(len(numbers), bool)
        known = self._known
        if self._mark is None:
            unclear = known & ~self._typed & np.array([*map(could_be_either, self._texts)], bool)
            if unclear.any():
                self.refuse(
                    self._spread(unclear, False),
                    "has a comma or point that may mark decimals or thousands",
                    "Say which mark is the decimal one in this column: decimal=',' or decimal='.'.",
                )
        values = np.where(known, self._distinct_numbers, np.nan)
        if not np.nan_to_num(values).any():  # beside durations, a bare number has no unit
            rest = known & np.isnan(values)
            days = np.array([read_duration(text) for text in self._texts[rest]])
            values[rest] = days
        return self._spread(values, np.nan), self._spread(np.isnan(values) & known, False)
