"""Finds a covariate that gives away its own row's outcome, and so was measured after it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.follow_up.roles import Columns
from deepinc.data.follow_up.rows import Rows

_MOST_ROWS, _FEWEST_ROWS = 20_000, 10
# The agreement that is too good to be true. A state that seldom changes can fairly reach 0.95.
_OF_BLANKS, _OF_VALUES = 0.95, 0.995


def row_outcomes(rows: Rows) -> Array:
    """For each row of the table, its outcome if that is 0 or 1, and else -1."""
    found = np.full(len(rows.columns.single["id"].cells), -1, np.int8)
    if np.isin(rows.outcome[~np.isnan(rows.outcome)], (0, 1)).all():
        found[rows.position] = np.nan_to_num(rows.outcome, nan=-1)
    return found


def leak_warnings(columns: Columns, outcomes: Array, used: Array) -> list[str]:
    """On the rows `used`. Adjusting for such a column hides the effect and narrows its interval."""
    used = used[outcomes[used] >= 0]
    if len(used) > _MOST_ROWS:
        used = np.random.default_rng(0).choice(used, _MOST_ROWS, replace=False)
    used = np.unique(used)
    y, found = outcomes[used], []
    if np.bincount(y, minlength=2).min() < _FEWEST_ROWS:
        return []
    for whole in (*columns.covariates, *columns.baseline):
        column = replace(whole, cells=whole.cells.iloc[used])
        answers = None if whole.name in columns.categorical else column.answers()
        if _agreement(column.filled, y) >= _OF_BLANKS:
            how = f"Whether {whole.name!r} is blank"
        elif answers is not None and _agreement(answers == 1, y) >= _OF_VALUES:
            how = f"Column {whole.name!r}"
        else:
            continue
        found.append(
            f"{how} all but gives away {columns.single['outcome'].name!r} on the same row. If it "
            "was recorded with the outcome or after it, remove it from the covariates, since it "
            "would hide the effect."
        )
    return found


def _agreement(marks: Array, y: Array) -> float:
    """The lower of sensitivity and specificity, for the marks or for their opposite."""
    hits = np.array([marks[y == 1].mean(), 1 - marks[y == 0].mean()])
    return float(max(hits.min(), (1 - hits).min()))
