"""What every reader is told: which table and columns are wanted, and where to put remarks."""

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
    layout: Layout
    wanted: Collection[str]  # if it is empty, every column is wanted
    audit: Audit

    @cached_property
    def _names(self) -> set[str]:
        return {fold(name) for name in self.wanted}

    @cached_property
    def _stubs(self) -> dict[str, re.Pattern[str]]:
        orders = [[], [fold(time) for time in self.layout.time_order]]
        forms = list(product(orders, (False, True)))
        return {
            stub: re.compile("|".join(stub_pattern(stub, *form) for form in forms))
            for stub in sorted(self._names, key=len, reverse=True)
            if self.layout.wide
        }

    def match(self, name: object) -> str | None:
        """The wanted name or, in a wide table, the stub that this column's name stands for."""
        if (folded := fold(name)) in self._names:
            return folded
        return next((stub for stub, form in self._stubs.items() if form.fullmatch(folded)), None)

    def positions(self, names: Sequence[object]) -> list[int]:
        """The columns to convert. A repeated name is left, since no role can choose by it."""
        counts = Counter(map(tidy, names))
        return [
            i
            for i, name in enumerate(names)
            if counts[tidy(name)] == 1 and (not self.wanted or self.match(name))
        ]

    def frame(
        self, names: Sequence[object], rows: int | Array | pd.Index, convert: Callable[[int], Any]
    ) -> pd.DataFrame:
        """Lists every name, and calls `convert` with the position of each wanted column.

        `rows` is their count, or the numbers that messages should quote.
        """
        index = pd.RangeIndex(1, rows + 1) if isinstance(rows, int) else pd.Index(rows)
        unread = pd.Categorical.from_codes(np.zeros(len(index), np.int8), [UNREAD])
        columns = dict.fromkeys(range(len(names)), pd.Series(unread, index))
        for i in self.positions(names):
            try:
                columns[i] = pd.Series(convert(i), copy=False).set_axis(index)
            except UnreadableError as error:
                problem = f"Column {tidy(names[i])!r} {error}"
                if self.wanted:
                    raise InputError(problem) from None
                self.note(problem)
        return pd.DataFrame(columns, index, copy=False).set_axis(list(names), axis=1)

    def choose(self, tables: Mapping[str, Found]) -> Found:
        """The only table in a file, or the one that `sheet` names."""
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
        if text not in self.audit.notes:
            self.audit.notes.append(text)

    def note_labels(self, labelled: Collection[str]) -> None:
        if labelled:
            self.note(
                f"Value labels were passed over for their codes in {', '.join(labelled)}. List "
                "codes that are not quantities in categorical=."
            )


def optional(module: str, extra: str = "formats") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"This needs the package {package}. Run `pip install {package}`, or install deepinc "
            f"with its [{extra}] extra."
        ) from None
