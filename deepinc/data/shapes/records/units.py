"""Reads the values of a definition's records, and converts them to one unit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.definitions import Definition, conversions
from deepinc.data.shapes.records.linkage import RecordTable
from deepinc.errors import InputError, suggest

MAX_TEXT_LEVELS = 20  # with more distinct texts, those of a stream are remarks, and no values


def read_values(
    table: RecordTable, name: str, definition: Definition, rows: Array
) -> Column | None:
    """Return the values of these records, or None if they have none."""
    for role in (role for role in ("value", "text") if role in table.scan.names):
        column = table.column(role, rows)
        if column.filled.any() and (role == "value" or _holds_levels(column)):
            missing = (*column.missing, *table.scan.layout.missing_in(name))
            column = replace(column, name=name, missing=missing)
            return _in_one_unit(table, column, definition, rows)
    return None


def _holds_levels(texts: Column) -> bool:
    return 1 < len(texts.labels()[1]) <= MAX_TEXT_LEVELS


def _in_one_unit(table: RecordTable, values: Column, definition: Definition, rows: Array) -> Column:
    """Apply the definition's `convert`, and warn if several units are left."""
    if "unit" not in table.scan.names:
        if definition.convert:
            raise InputError(
                f"{values.name!r} converts units, so name their column, as in unit: units."
            )
        return values
    code, texts = table.column("unit", rows).labels()
    units, converted = [text.casefold() for text in texts], conversions(definition.convert)
    if unknown := converted.keys() - units:
        raise InputError(
            f"No record of {values.name!r} has the unit {min(unknown)!r}. "
            f"{suggest(min(unknown), texts)}"
        )
    counts = pd.Series(np.bincount(code[values.filled] + 1, minlength=len(units) + 1)[1:])
    counts = counts.groupby(units).sum().drop([*converted]).sort_values(ascending=False)
    counts = counts[counts > 0]
    if len(counts) > 1:
        table.audit.warn(
            "several_units",
            f"The values of {values.name!r} are in several units, which are read as one: "
            f"{', '.join(f'{unit} ({count:,})' for unit, count in counts[:5].items())}.",
            f"List all but one in its definition, as in convert: ['{counts.index[1]} * "
            "FACTOR']. A factor of 1 says that it is the same unit.",
            serious=True,
        )
    if not converted:
        return values
    factor, offset = np.array([*(converted.get(unit, (1, 0)) for unit in units), (1, 0)])[code].T
    return Column(values.name, pd.Series(values.numbers() * factor + offset, values.cells.index))
