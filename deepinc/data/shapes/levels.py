"""Keeps in the history the levels that `treated` merges, and the states that `event` merges."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import Feature
from deepinc.data.columns.values import match_key
from deepinc.data.shapes.rows import Rows
from deepinc.data.timeline import Dates, Variable

MAX_INDICATORS = 20  # for one column, so that it cannot swamp the history


def merged_treatments(rows: Rows, times: Array) -> list[Variable]:
    """Return the history of the treatment's levels that `treated` merges.

    Someone on the old drug is not like someone on none, though neither has the new one.
    """
    if not rows.layout.treated:
        return []
    return merged(rows.column("treatment"), rows.treatment, Dates(rows.subject, times, np.inf))


def merged_states(rows: Rows, times: Array, lagged: bool) -> list[Variable]:
    """Return the history of the outcome's states that `event` merges.

    Progression is such a state, where death is the event. `rows` hold the statuses as written.
    """
    if not rows.layout.event or rows.layout.final_outcome:
        return []
    final = rows.ended | ((rows.outcome > 0) & (not rows.layout.count_events))
    groups, dates = np.where(final, np.nan, rows.outcome), Dates(rows.subject, times, np.inf)
    return merged(rows.column("outcome"), groups, dates, lagged)


def merged(column: Column, groups: Array, dates: Dates, lagged: bool = True) -> list[Variable]:
    """Return an indicator for each level that shares a group, but for the commonest of each."""
    codes, texts = column.labels()
    _, first, same = np.unique([*map(match_key, texts)], return_index=True, return_inverse=True)
    level, known = np.append(same, -1)[codes], ~np.isnan(groups)
    counts = np.bincount(level[known], minlength=len(first))
    indicated = []
    for group in (0, 1):
        members = np.flatnonzero(np.bincount(level[groups == group], minlength=len(first)))
        indicated += sorted(members, key=lambda k: -counts[k])[1:]
    name = f"earlier {column.name}"
    if len(indicated) > MAX_INDICATORS and column.all_numbers:  # so many numbers are an amount
        amount = Feature(name, np.where(known, column.numbers(), np.nan))
        return [Variable(amount, dates, lagged=lagged)]
    features = [
        Feature(name, np.where(known, level == k, np.nan), ["", texts[first[k]]])
        for k in sorted(indicated, key=lambda k: -counts[k])[:MAX_INDICATORS]
    ]
    return [Variable(feature, dates, lagged=lagged, absent=0) for feature in features]
