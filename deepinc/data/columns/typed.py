"""Makes a `Column` of each column that the analysis uses, and settles its decimal mark."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.numbers import Spelling
from deepinc.data.columns.values import plain_cells
from deepinc.data.layout import Layout
from deepinc.data.names import fold
from deepinc.errors import InputError


def typed_columns(
    frame: pd.DataFrame, used: Collection[str], layout: Layout, audit: Audit
) -> dict[str, Column]:
    """Return a `Column` for each used name. All of them have a say in a doubtful decimal mark."""
    columns = {
        name: Column(name, plain_cells(frame[name]), layout.missing_in(name)) for name in used
    }
    spellings = {name: _spelling(column) for name, column in columns.items()}
    # A label such as 1.2 says nothing about how numbers are written.
    labels = layout.label_columns
    marks = {s.clear for name, s in spellings.items() if s.clear and fold(name) not in labels}
    for name, spelling in sorted(spellings.items()):
        if spelling.only_others_say_thousands(layout.decimal, marks) and fold(name) not in labels:
            audit.warn(
                "thousands_mark",
                f"The mark {spelling.unclear!r} in column {name!r} is read as a thousands mark, "
                "as other columns have another decimal mark.",
                f"If it is a decimal mark there, give decimal={spelling.unclear!r}.",
            )
    return {
        name: column.with_decimal(spellings[name].decimal(layout.decimal, marks))
        for name, column in columns.items()
    }


def _spelling(column: Column) -> Spelling:
    try:
        return column.spelling
    except InputError:  # it is refused when its values are asked for
        return Spelling()
