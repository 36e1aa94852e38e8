"""Turns the cells of a column into labels, numbers or flags, and refuses what is unclear."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.names import fold, tidy
from deepinc.errors import InputError, suggest

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", ".", "<na>", "nat"}
_WORDS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
# A letter counts only beside its partner: F and N are two categories, not false and no.
_LETTERS = ({"y": 1.0, "n": 0.0}, {"t": 1.0, "f": 0.0})
DATE = re.compile(
    r"\d{1,4}[-/. ]\w{1,9}[-/., ]+\d{1,4}.*|\d{4}-\d\d|[A-Za-z]{3,9}\.? \d\d?,? \d{4}.*"
)
_SPACERS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:\{thousands}\d{{2,3}})*\{thousands}\d{{3}}|\d+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:\{decimal}\d*)?|\{decimal}\d+)(?:e[+-]?\d+)?|inf|infinity)"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def label(value: object) -> str:
    """A cell as text. A whole number reads the same whether it is held as 7 or as 7.0."""
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 1e18:
        return str(int(value))
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else value)


@dataclass(frozen=True, eq=False)
class Column:
    """A column, parsed once for each distinct value."""

    name: str
    cells: pd.Series[Any]
    missing: Sequence[object] = ()  # further values that mean "missing"
    decimal: str | None = None

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        try:
            codes, values = pd.factorize(self.cells)
        except TypeError:
            raise InputError(
                f"Column {self.name!r} holds lists. Give it one value a cell."
            ) from None
        return codes, np.asarray(values, dtype=object)

    @cached_property
    def _texts(self) -> Array:
        return np.array([label(value) for value in self._distinct[1]], dtype=object)

    def _spread(self, values: Any, absent: object) -> Array:
        return np.append(values, np.array([absent], dtype=values.dtype))[self._distinct[0]]

    @cached_property
    def _known(self) -> Array:
        marks = {match_key(label(value)) for value in self.missing}
        absent = (
            t.casefold() in _MISSING or bool(marks and match_key(t) in marks) for t in self._texts
        )
        return ~np.fromiter(absent, bool)

    @property
    def is_numeric(self) -> bool:
        return pd.api.types.is_numeric_dtype(self.cells.dtype)

    @cached_property
    def _plain(self) -> Array | None:
        """The numbers, if they need no thought: millions of distinct cells are slow one by one."""
        if self.is_numeric:
            return self.cells.to_numpy(float, na_value=np.nan)
        if self.decimal != "." or not isinstance(self.cells.dtype, pd.StringDtype):
            return None
        if not self.cells.str.fullmatch(r"(-?[0-9]+\.?[0-9]*(e[+-]?[0-9]+)?|NA)?", na=True).all():
            return None
        return self.cells.mask(self.cells.isin(["", "NA"])).astype(float).to_numpy()

    @property
    def filled(self) -> Array:
        plain = self._plain is not None
        return ~np.isnan(self._parsed[0]) if plain else self._spread(self._known, False)

    def labels(self, as_written: bool = False) -> tuple[Array, Array]:
        """Codes (-1 if missing) and their sorted texts. `as_written` keeps an id such as NA."""
        known = self._texts != "" if as_written else self._known
        codes, texts = pd.factorize(pd.Series(self._texts, dtype=object).where(known), sort=True)
        return self._spread(codes, -1), texts.to_numpy(object)

    def refuse(self, rows: Array, problem: str, remedy: str) -> NoReturn:
        row = int(np.argmax(rows))
        raise InputError(
            f"Column {self.name!r} {problem}: {label(self.cells.iloc[row])!r} in row "
            f"{self.cells.index[row]}. {remedy}"
        )

    @cached_property
    def _parsed(self) -> tuple[Array, Array]:
        """Each row's number, and whether it holds text that is no number."""
        if self._plain is not None:
            numbers, text = self._plain, np.zeros(len(self.cells), bool)
        else:
            values = self._distinct_numbers()
            numbers, text = (
                self._spread(values, np.nan),
                self._spread(np.isnan(values) & self._known, False),
            )
        codes = pd.to_numeric(pd.Series([label(m) for m in self.missing]), errors="coerce")
        return np.where(np.isin(numbers, codes), np.nan, numbers), text

    def _distinct_numbers(self) -> Array:
        values, known = np.full(len(self._texts), np.nan), self._known
        typed = np.array([isinstance(value, Real) for value in self._distinct[1]], bool) & known
        values[typed] = self._distinct[1][typed].astype(float)
        written = known & ~typed
        texts = [
            _SPACERS.sub("", text.lower().replace("\u2212", "-")) for text in self._texts[written]
        ]
        fits = {
            d: np.array([bool(p.fullmatch(t)) for t in texts], bool) for d, p in _NUMBER.items()
        }
        decimal = self.decimal or ("," if fits[","].sum() > fits["."].sum() else ".")
        if self.decimal is None and fits["."].sum() == fits[","].sum():
            # 1.027 among 992s is a thousand; alone, it is taken as a decimal.
            hundreds = any(re.fullmatch(r"[1-9]\d\d", text) for text in texts)
            unclear = np.zeros(len(values), bool)
            marked = ["," in text or (hundreds and "." in text) for text in texts]
            unclear[written] = fits["."] & np.array(marked, bool)
            if unclear.any():
                self.refuse(
                    self._spread(unclear, False),
                    "has a comma or point that may mark decimals or thousands",
                    "Say which mark is the decimal one: decimal=',' or decimal='.'.",
                )
        plain = str.maketrans({",": None} if decimal == "." else {".": None, ",": "."})
        parsed = zip(texts, fits[decimal], strict=True)
        values[written] = [float(text.translate(plain)) if ok else np.nan for text, ok in parsed]
        return values

    @property
    def all_numbers(self) -> bool:
        return not self._parsed[1].any()

    @property
    def is_text(self) -> bool:
        """Categories, as against numbers with a stray word or a unit among them."""
        numbers, text = self._parsed
        if not text.any():
            return False
        values = np.unique(numbers[~np.isnan(numbers)])
        if len(values):  # codes such as 1, 2 and 3+
            return (
                len(values) <= 10 and text.mean() >= 0.05 and bool((values == values.round()).all())
            )
        words = self._texts[np.unique(self._distinct[0][text])]
        return len(words) <= 12 or not all(re.fullmatch(r"\W*\d[\d.,]*\D*", w) for w in words)

    def numbers(self) -> Array:
        numbers, text = self._parsed
        if text.any():
            self.refuse(
                text,
                "should hold numbers, but has text",
                "Correct it, list it in missing= if it means no value, or, for a covariate whose "
                "values are categories, name the column in categorical=.",
            )
        if (huge := np.abs(numbers) > 1e150).any():
            self.refuse(huge, "has an infinite value", "Correct it, or leave the cell empty.")
        return numbers

    def answers(self) -> Array | None:
        """1, 0 or NaN if every cell says yes or no in a usual way; otherwise None."""
        numbers, text = self._parsed
        if text.any():
            said = [word.casefold() for word in self._texts]
            meaning = _WORDS | max(_LETTERS, key=lambda pair: len(pair.keys() & said))
            words = np.array([meaning.get(word, -1.0) for word in said])
            numbers = np.where(text, self._spread(words, np.nan), numbers)
        return numbers if np.isin(numbers[~np.isnan(numbers)], (0, 1)).all() else None

    def flags(self, remedy: str = "Recode it.") -> Array:
        answers = self.answers()
        if answers is None:
            codes, texts = self.labels()
            odd = np.array([t.casefold() not in {*_WORDS, "0", "1"} for t in texts])
            listed = ", ".join(map(repr, texts[:6])) + ", ..." * (len(texts) > 6)
            self.refuse(
                odd[codes] & (codes >= 0),
                f"must be 0/1, yes/no or true/false, but has {len(texts)} values ({listed})",
                remedy,
            )
        return answers

    def among(self, chosen: Sequence[object], option: str) -> Array:
        """1 for these values, 0 for any other, and NaN for a missing one."""
        codes, texts = self.labels()
        keys, wanted = [match_key(text) for text in texts], [match_key(label(v)) for v in chosen]
        for value, key in zip(chosen, wanted, strict=True):
            if key not in keys:
                raise InputError(
                    f"{option} names {value!r}, which is not in column {self.name!r}. "
                    f"{suggest(label(value), texts)}"
                )
        return np.where(codes < 0, np.nan, np.array([key in wanted for key in keys])[codes])


def match_key(text: str) -> str:
    """Equal for texts that differ in letter case or in the spelling of a number."""
    try:
        return repr(float(text.replace(",", ".")))
    except ValueError:
        return fold(text)
