"""Reads a column of times, and puts them in order."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.data.columns.column import DATE, Column
from deepinc.data.columns.dates import moments, read_dates
from deepinc.data.columns.values import label, match_key
from deepinc.data.layout import Layout
from deepinc.errors import InputError

_NUMBER = re.compile(r"(?:(?<!\S)-)?\d+(?:\.\d+)?")
MAX_LISTED = 12  # labels that a message shows


def order_times(column: Column, layout: Layout) -> tuple[Array, list[Label], str]:
    """Return each row's rank among the distinct times, their labels, and their type."""
    dtype = column.cells.dtype
    if layout.time_order:
        return *_listed(column, list(layout.time_order)), "labels"
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return _by_levels(column, layout)
    return _by_value(column, layout)


def instants(column: Column, layout: Layout) -> tuple[Array, bool]:
    """Return each row's time as a number (NaN if missing), and whether these are dates.

    A date is given in days since 1970, by the local clock.
    """
    if column.cells.dtype.kind == "M" and not any(DATE.fullmatch(label(v)) for v in column.missing):
        # Stored dates skip the parsing of labels, since there may be millions.
        stored = pd.DatetimeIndex(column.cells).tz_localize(None).to_numpy()
        return (stored - np.datetime64(0, "s")) / np.timedelta64(1, "D"), True
    if not _has_dates(column, layout):
        return column.numbers(), False  # which refuses text, and names the cell
    codes, local, _ = read_dates(column, layout.date_format)
    days = (local.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return np.append(days, np.nan)[codes], True


def _has_dates(column: Column, layout: Layout) -> bool:
    if layout.date_format or column.cells.dtype.kind == "M":
        return True
    return not column.all_numbers and all(map(DATE.fullmatch, column.labels()[1]))


def _by_value(column: Column, layout: Layout) -> tuple[Array, list[Label], str]:
    if _has_dates(column, layout):
        return *_by_date(column, layout), "dates"
    if not column.all_numbers:
        codes, texts = column.labels()
        odd = np.array([not (DATE.fullmatch(t) or match_key(t)[-1].isdigit()) for t in texts])
        column.refuse(
            odd[codes],
            "has times that are neither all numbers nor all dates",
            "If they are labels, list them in order with time_order=. It has "
            f"{list(texts[:MAX_LISTED])}.",
        )
    values, ranks = np.unique(column.numbers(), return_inverse=True)
    whole = bool(np.all(values == values.round()))
    return ranks, [int(v) if whole else float(v) for v in values], "numbers"


def _by_date(column: Column, layout: Layout) -> tuple[Array, list[Label]]:
    codes, local, zones = read_dates(column, layout.date_format)
    happened = moments(column.name, local, zones).to_numpy()
    _, first, ranks = np.unique(happened, return_index=True, return_inverse=True)
    shown = local[first]
    daily = bool((shown == shown.normalize()).all())
    texts = [str(time.date()) if daily else time.isoformat(" ") for time in shown]
    counts = Counter(texts)
    pairs = zip(texts, first, strict=True)
    return ranks[codes], [text if counts[text] == 1 else f"{text} {zones[i]}" for text, i in pairs]


def _by_levels(column: Column, layout: Layout) -> tuple[Array, list[Label], str]:
    """Order the times by a factor's levels, unless the numbers or dates in them object."""
    ranks, labels = _listed(column, list(column.cells.cat.categories))
    levels = [str(text) for text in labels]
    # Levels made from text come in alphabetical order (10, 100, 2), which nobody chose.
    alphabetical = levels in (sorted(levels), sorted(levels, key=str.casefold))
    try:
        natural = _by_value(column, layout)
    except InputError:
        if alphabetical and all(map(DATE.fullmatch, levels)):
            raise
        dated = any(map(DATE.fullmatch, levels))
        order = levels if dated else _by_numbers_within(levels)
        if order == levels:
            return ranks, labels, "labels"
        if alphabetical and len({_NUMBER.sub("#", level) for level in levels}) == 1:
            return *_listed(column, list(order)), "labels"
    else:
        if np.array_equal(natural[0], ranks):
            return ranks, labels, "labels"
        if alphabetical:
            return natural
    raise InputError(
        f"The levels of column {column.name!r} are ordered {levels[:MAX_LISTED]}, against the "
        "numbers or dates in them. List them from first to last with time_order=."
    )


def _by_numbers_within(levels: list[str]) -> list[str]:
    """Sort the levels that differ only in their numbers, such as week 10 and week 2."""
    alike: dict[str, list[str]] = {}
    for level in sorted(levels, key=lambda text: [float(n) for n in _NUMBER.findall(text)]):
        alike.setdefault(_NUMBER.sub("#", level), []).append(level)
    return [alike[_NUMBER.sub("#", level)].pop(0) for level in levels]


def _listed(column: Column, order: list[object]) -> tuple[Array, list[Label]]:
    """Return each row's rank in this order of times, and the labels of the times in use."""
    position = {match_key(label(value)): i for i, value in enumerate(order)}
    if len(position) < len(order):
        raise InputError(f"time_order names a time twice: {order}. List each one once.")
    codes, texts = column.labels()
    ranks = np.array([position.get(match_key(text), -1) for text in texts])[codes]
    if (ranks < 0).any():
        column.refuse(ranks < 0, "has a time that time_order does not list", "Add it there.")
    _, first, ranks = np.unique(ranks, return_index=True, return_inverse=True)
    if column.is_numeric:
        return ranks, [int(v) if v.is_integer() else float(v) for v in column.numbers()[first]]
    return ranks, [str(texts[codes[row]]) for row in first]
