"""Reads how long each of a definition's records lasts: its supply, or its stop."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.definitions import Definition
from deepinc.data.durations import length_of
from deepinc.data.shapes.records.linkage import RecordTable
from deepinc.errors import InputError


def read_lengths(
    table: RecordTable, name: str, definition: Definition, rows: Array, time: Array, dated: bool
) -> tuple[Array | None, Array | None]:
    """Return the records' stops and their supplies, of which at least one is None.

    The definition's own supply comes first, then the table's, and then the table's stop.
    """
    if definition.supply is not None:
        given = length_of(f"define.{name}.supply", definition.supply, dated)
        _question_replacing(table, name, given, rows)
        return None, np.full(len(time), given)
    if (supply := _read_supply(table, rows, time, dated)) is not None:
        return None, supply
    return _read_stop(table, name, rows, time, dated), None


def _read_supply(table: RecordTable, rows: Array, time: Array, dated: bool) -> Array | None:
    """Return each record's supply, or `blank_supply` for a blank; or None if none has one."""
    if "supply" not in table.scan.names:
        return None
    column = table.column("supply", rows)
    supply = column.numbers()
    if (supply < 0).any():
        remedy = "Correct it, or remove the record and the one that it reverses."
        column.refuse(supply < 0, "has a negative supply", remedy)
    setting = f"records.{table.name}.blank_supply"
    if table.source.blank_supply is not None:
        usual = length_of(setting, table.source.blank_supply, dated)
        supply = np.where(np.isnan(supply), usual, supply)
    blank = np.isnan(supply) & ~np.isnan(time)
    if blank.all():
        return None
    if blank.any():
        column.refuse(blank, "lacks a supply", f"Give the usual one as {setting}.")
    return supply


def _read_stop(
    table: RecordTable, name: str, rows: Array, time: Array, dated: bool
) -> Array | None:
    """Return each record's stop, with infinity for a blank; or None if none has one."""
    if "stop" not in table.scan.names or not table.column("stop", rows).filled.any():
        return None
    stop, stop_dated = table.times("stop", rows)
    if stop_dated != dated:
        raise InputError(
            "One of time and stop holds dates, and the other numbers. If stop is a length, "
            "name it as supply."
        )
    if (stop < time).any():
        remedy = "Correct it. If it is a length, name it as supply."
        table.column("stop", rows).refuse(stop < time, "comes before its record's time", remedy)
    if open_ended := (np.isnan(stop) & ~np.isnan(time)).sum():
        table.audit.notes.append(f"{open_ended:,} records of {name!r} have no stop, and never end.")
    return np.nan_to_num(stop, nan=np.inf)


MAX_REPLACED_SHARE = 0.05  # of the records; to replace fewer supplies is not worth a warning


def _question_replacing(table: RecordTable, name: str, given: float, rows: Array) -> None:
    """Warn if the definition's supply replaces many different ones that are recorded."""
    if "supply" not in table.scan.names:
        return
    column = table.column("supply", rows)
    if not column.all_numbers:
        return
    differing = np.abs(column.numbers() - given) > 0
    if differing.mean() > MAX_REPLACED_SHARE:
        table.audit.warn(
            "supply_replaced",
            f"The supply that {name!r} gives replaces {differing.sum():,} other supplies that "
            "are recorded.",
            f"To fill only the blanks, give it as records.{table.name}.blank_supply instead. To "
            "replace them all, leave the table's supply out.",
            serious=True,
        )
