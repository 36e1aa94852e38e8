"""Turns a covariate's column into numbers, and describes any column in a few words."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.columns.column import DATE, Column
from deepinc.data.columns.values import label
from deepinc.errors import InputError

# A description must fit on a line.
MAX_LEVELS_SHOWN, MAX_LEVEL_LENGTH = 6, 24


@dataclass(frozen=True, eq=False)
class Feature:
    """A covariate as numbers, with the names of its categories if it has any."""

    name: str
    values: Array  # for each row, a number or the position of its category; NaN if missing
    levels: list[str] | None = None

    @classmethod
    def read(cls, column: Column, categorical: bool = False) -> Feature:
        """Read a column as yes or no if it can be, else as numbers, and else as categories."""
        if not categorical:
            answers = column.answers()
            if answers is not None:
                return cls(column.name, answers)
            if not (isinstance(column.cells.dtype, pd.CategoricalDtype) or column.is_text):
                return cls(column.name, column.numbers())
        codes, texts = column.labels()
        if not categorical and len(texts) and all(DATE.fullmatch(text) for text in texts):
            column.refuse(
                codes >= 0,
                "holds dates",
                "Turn them into numbers, such as ages, or name it in categorical=.",
            )
        # "Male" and "male" are one category.
        _, first, merged = np.unique(
            [t.casefold() for t in texts], return_index=True, return_inverse=True
        )
        what = f"Categories in column {column.name!r}, such as {list(texts[:3])}"
        remedy = "Name the column in codes= instead, or merge them into groups."
        if not categorical:
            remedy += " Only if they are amounts, write them as plain numbers."
        limits.require_within(len(first), limits.LEVELS, what, remedy)
        return cls(column.name, np.append(merged, np.nan)[codes], list(texts[first]))

    @property
    def width(self) -> int:
        """Return the number of columns that `encode` gives."""
        return len(self.levels) if self.levels and len(self.levels) > 2 else 1

    def encode(self, values: Array) -> Array:
        """Add a last axis, with an indicator for each of three or more categories."""
        values = values[..., None]
        if self.width == 1:
            return values
        return np.where(np.isnan(values), np.nan, values == np.arange(self.width))

    def show(self, value: float) -> str:
        """Return a value as the table has it."""
        return self.levels[int(value)] if self.levels else label(value)

    @property
    def terms(self) -> list[tuple[str, str]]:
        """Return, for each encoded column, this name and the level that it marks, if any."""
        return [(self.name, level) for level in (self.levels or [""])[-self.width :]]

    @property
    def names(self) -> list[str]:
        """Return the names of the encoded columns, as a message would put them."""
        return [
            f"the indicator of {level!r} in {name!r}" if level else repr(name)
            for name, level in self.terms
        ]

    def per_subject(self, grid: Array, ids: Array, remedy: str) -> Array:
        """Return the one value in each subject's rows, which need not all be filled."""
        low, high = np.fmin.reduce(grid, axis=1), np.fmax.reduce(grid, axis=1)
        if (changes := high > low).any():
            i = int(changes.argmax())
            raise InputError(
                f"Column {self.name!r} should not change within a subject, but subject "
                f"{str(ids[i])!r} has both {self.show(low[i])} and {self.show(high[i])}. {remedy}"
            )
        return low


def describe_values(column: Column, categorical: bool = False) -> str:
    """Return a few words on the column's range or levels, and on how much of it is missing."""
    stored_dates = column.cells.dtype.kind == "M" and not (categorical or column.missing)
    filled = column.cells.notna().to_numpy() if stored_dates else column.filled
    if not filled.any():
        return "empty"
    if stored_dates:
        text = f"dates, {column.cells.min().date()} to {column.cells.max().date()}"
    elif column.all_numbers and not categorical:
        values = np.unique(column.numbers()[filled])
        if len(values) <= MAX_LEVELS_SHOWN:
            text = ", ".join(f"{value:.6g}" for value in values)
        else:
            text = f"{values[0]:.6g} to {values[-1]:.6g}"
    else:
        levels = column.labels()[1]
        text = ", ".join(map(_shortened, levels[:MAX_LEVELS_SHOWN]))
        if len(levels) > MAX_LEVELS_SHOWN:
            text += f", … ({len(levels):,} values)"
    if missing := 1 - filled.mean():
        text += f"; {max(missing, 0.001):.1%} missing"  # never "0.0% missing"
    return text


def _shortened(level: str) -> str:
    return level if len(level) <= MAX_LEVEL_LENGTH else f"{level[: MAX_LEVEL_LENGTH - 1]}…"


def read_feature(column: Column, categorical: set[str]) -> tuple[Feature, str]:
    """Return a covariate's values, and their description."""
    feature = Feature.read(column, column.name in categorical)
    kind = "number" if feature.levels is None else "categories"
    return feature, f"{kind}: {describe_values(column, feature.levels is not None)}"
