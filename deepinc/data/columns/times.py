"""Reads a column of times, and puts them in order."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from deepinc.data.arrays import Array, Label
from deepinc.data.columns.column import DATE, Column, label, match_key
from deepinc.data.layout import Layout
from deepinc.errors import InputError


def order_times(column: Column, layout: Layout) -> tuple[Array, list[Label], str]:
    """Each row's rank among the distinct times, their labels, and their type."""
    dtype, order = column.cells.dtype, layout.time_order
    if not order and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = list(dtype.categories)
    if order:
        return *_listed(column, list(order)), "labels"
    if column.all_numbers and not layout.date_format:
        values, ranks = np.unique(column.numbers(), return_inverse=True)
        whole = bool(np.all(values == values.round()))
        return ranks, [int(v) if whole else float(v) for v in values], "numbers"
    codes, texts = column.labels()
    if not layout.date_format and not all(DATE.fullmatch(text) for text in texts):
        odd = np.array([not (DATE.fullmatch(t) or match_key(t)[-1].isdigit()) for t in texts])
        column.refuse(
            odd[codes],
            "has times that are neither all numbers nor all dates",
            f"If they are labels, list them in order with time_order=. It has {list(texts[:12])}.",
        )
    ranks, dates = pd.factorize(_dates(column, texts, layout.date_format), sort=True)
    daily = bool((dates == dates.normalize()).all())
    return ranks[codes], [str(d.date()) if daily else d.isoformat(" ") for d in dates], "dates"


def instants(column: Column, layout: Layout) -> tuple[Array, bool]:
    """Each row's time as a number (NaN if missing), and whether the column holds dates.

    A date is given in days since 1970, by the local clock.
    """
    if column.all_numbers and not layout.date_format:
        return column.numbers(), False
    codes, texts = column.labels()
    if not layout.date_format and not all(DATE.fullmatch(text) for text in texts):
        return column.numbers(), False  # which refuses, and names the cell
    days = (_dates(column, texts, layout.date_format) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    return np.append(days, np.nan)[codes], True


def _listed(column: Column, order: list[object]) -> tuple[Array, list[Label]]:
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


def _dates(column: Column, texts: Array, given: str | None) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = [guess_datetime_format(texts[0], dayfirst=first) for first in (False, True)]
    if given or re.match(r"\d{4}-", texts[0]):
        guesses = [given or "ISO8601"]
    readings = []
    for pattern in dict.fromkeys(filter(None, guesses)):
        if not given and pattern.startswith("%Y") and re.search("%d.*%m", pattern):
            continue  # nobody writes year, day, month
        try:
            readings.append(
                pd.to_datetime(pd.Index(texts), format=pattern, utc=True).tz_localize(None)
            )
        except (ValueError, re.error):
            continue
    if len(readings) == 1 or (readings and readings[0].equals(readings[1])):
        return readings[0]
    problem = "could be day first or month first" if readings else "are not all in one known form"
    raise InputError(
        f"The dates in column {column.name!r}, such as {texts[0]!r}, {problem}. Give their form, "
        "as in date_format=%d/%m/%Y (or %y for a year of two digits)."
    )
