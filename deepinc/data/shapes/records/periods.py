"""Reduces a main table with several periods of cover to the period that holds time zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.columns.typed import typed_columns
from deepinc.data.names import find
from deepinc.data.shapes.records.cohort import day_of, entry_times, is_daily
from deepinc.data.shapes.records.database import Database
from deepinc.data.shapes.records.zones import on_one_clock
from deepinc.data.timeline import follows, last_in_each


def in_current_periods(database: Database) -> Database:
    """Return the database with one row for each subject, with the start and stop of their cover.

    Periods that overlap, or are renewed within a day, are one. Without `entry`, the first counts.
    """
    if database.periods is None:
        return database
    (owner, frame), layout, n = database.periods, database.layout, len(database.ids)
    names = [find(getattr(layout, role), role, list(frame.columns)) for role in ("start", "stop")]
    columns = typed_columns(frame, names, layout, database.audit)
    (start, dated), (stop, _) = (on_one_clock(columns[k], layout, database.audit) for k in names)
    stop = np.nan_to_num(stop, nan=np.inf)  # `form_cohort` settles a stop that is blank
    order = np.lexsort((stop, start, owner))
    owner, start, stop, frame = owner[order], start[order], stop[order], frame.iloc[order]
    reach = pd.Series(stop).groupby(owner).cummax().to_numpy()
    renewed = follows(owner) & (start <= np.roll(reach, 1) + (1 if dated else 0))
    period = np.cumsum(~renewed) - 1

    row = np.flatnonzero(~follows(owner))  # each subject's row that counts
    if layout.entry:
        daily = is_daily(database)
        begun = np.flatnonzero(day_of(daily)(start) <= entry_times(database, daily)[0][owner])
        latest = last_in_each(owner[begun], n, begun * 1.0)
        row = np.where(latest >= 0, np.append(begun, -1)[latest], row)
    first = np.flatnonzero(~renewed)[period[row]]
    last = last_in_each(period, period[-1] + 1, stop)[period[row]]
    bounds = {
        name: frame[name].iloc[rows].array for name, rows in zip(names, (first, last), strict=True)
    }
    database.audit.notes.append(
        f"{(np.bincount(owner) > 1).sum():,} subjects have several periods of cover. Follow-up "
        "ends with the one that holds time zero."
    )
    return replace(database, frame=frame.iloc[row].assign(**bounds), periods=None)
