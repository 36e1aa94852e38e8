"""Tells every reader which table and columns are wanted, and where to put its remarks."""

from __future__ import annotations

import importlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.layout import Layout
from deepinc.data.names import fold, stub_pattern, tidy
from deepinc.errors import InputError, suggest

UNREAD = "(not read)"  # fills a column that was not converted
Found = TypeVar("Found")


class UnreadableError(Exception):
    """A column cannot be converted. The message follows the words "Column 'x'"."""


@dataclass(frozen=True, eq=False)
class Request:
    """The columns that are wanted, the user's settings, and the audit that takes remarks."""

    layout: Layout
    wanted: Collection[str]  # if it is empty, every column is wanted
    audit: Audit

    @cached_property
    def _names(self) -> set[str]:
        return {fold(name) for name in self.wanted}

    @cached_property
    def _stubs(self) -> dict[str, re.Pattern[str]]:
        """Return the pattern of each stub's columns in a wide table, longest stub first."""
        if not self.layout.wide:
            return {}
        orders = [[], [fold(time) for time in self.layout.time_order]]
        forms = list(product(orders, (False, True)))
        return {
            stub: re.compile("|".join(stub_pattern(stub, times, inner) for times, inner in forms))
            for stub in sorted(self._names, key=len, reverse=True)
        }

    def match(self, name: object) -> str | None:
        """Return the wanted name or stub that this column's name stands for, or None."""
        if (folded := fold(name)) in self._names:
            return folded
        return next((stub for stub, form in self._stubs.items() if form.fullmatch(folded)), None)

    def positions(self, names: Sequence[object]) -> list[int]:
        """Return the positions of the columns to convert.

        A repeated name is left out, since no role can choose by it.
        """
        counts = Counter(map(tidy, names))
        return [
            i
            for i, name in enumerate(names)
            if counts[tidy(name)] == 1 and (not self.wanted or self.match(name))
        ]

    def frame(
        self, names: Sequence[object], rows: int | Array | pd.Index, convert: Callable[[int], Any]
    ) -> pd.DataFrame:
        """Return a frame with every name, in which only the wanted columns are converted.

        `convert` is called with the position of each wanted column. `rows` is the number of rows,
        or the row numbers that messages should quote.
        """
        index = pd.RangeIndex(1, rows + 1) if isinstance(rows, int) else pd.Index(rows)
        unread = pd.Categorical.from_codes(np.zeros(len(index), np.int8), [UNREAD])
        columns = dict.fromkeys(range(len(names)), pd.Series(unread, index))
        for i in self.positions(names):
            try:
                cells = convert(i)
                if not isinstance(cells, pd.Series):  # pandas 2 would infer a Series' type anew
                    cells = pd.Series(cells, copy=False)
                columns[i] = cells.set_axis(index)
            except UnreadableError as error:
                problem = f"Column {tidy(names[i])!r} {error}"
                if self.wanted:
                    raise InputError(problem) from None
                self.note(problem)
        return pd.DataFrame(columns, index, copy=False).set_axis(list(names), axis=1)

    def choose(self, tables: Mapping[str, Found]) -> Found:
        """Return the only table in a file, or the one that `sheet` names."""
        if not tables:
            raise InputError("The file holds no table. Save a sheet or a data frame with rows.")
        if self.layout.sheet is None:
            if len(tables) == 1:
                return next(iter(tables.values()))
            raise InputError(f"Name the table to read with sheet=. {suggest('', tables)}")
        if (sheet := str(self.layout.sheet)) not in tables:
            raise InputError(
                f"The file has no table {sheet!r} for sheet=. {suggest(sheet, tables)}"
            )
        return tables[sheet]

    def note(self, text: str) -> None:
        """Add a note to the audit, unless it is there already."""
        if text not in self.audit.notes:
            self.audit.notes.append(text)

    def note_labels(self, labelled: Collection[str]) -> None:
        """Note that these columns have value labels, and that their codes are used."""
        if labelled:
            self.note(
                f"Value labels were passed over for their codes in {', '.join(labelled)}. List "
                "codes that are not quantities in categorical=."
            )


def optional(module: str, extra: str = "formats") -> ModuleType:
    """Import a module that deepinc does not require, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"This needs the package {package}. Run `pip install {package}`, or install deepinc "
            f"with its [{extra}] extra."
        ) from None
