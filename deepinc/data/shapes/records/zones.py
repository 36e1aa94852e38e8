"""Puts the times of all tables on one clock, whatever their time zones."""

from __future__ import annotations

from dataclasses import replace
from datetime import UTC, timezone, tzinfo

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.dates import offset_of, read_dates, written_with_zones
from deepinc.data.columns.times import instants
from deepinc.data.layout import Layout


def on_one_clock(column: Column, layout: Layout, audit: Audit) -> tuple[Array, bool]:
    """Return what `instants` does, but by the clock of `audit.zone`.

    The first zone that is met sets that clock, if nothing has. A time with no zone is taken to be
    on it, and a column of midnights stands for days.
    """
    times, dated = instants(column, layout)
    if not dated or not (times[np.isfinite(times)] % 1).any():
        return times, dated
    zoned, zone = _zoned(column, layout)
    if zoned is None or zone is None:
        return times, dated
    audit.zone = audit.zone or zone
    local = instants(replace(column, cells=zoned.dt.tz_convert(audit.zone), missing=()), layout)[0]
    local = np.where(np.isnan(local) | np.isnan(times), times, local)
    note = f"Times in other zones are converted to {audit.zone}; timezone= chooses another."
    if note not in audit.notes and not np.allclose(local, times, rtol=0, equal_nan=True):
        audit.notes.append(note)
    return local, dated


def _zoned(column: Column, layout: Layout) -> tuple[pd.Series | None, tzinfo | None]:
    """Return the instants of the cells that have a zone, and the column's commonest zone."""
    if column.cells.dtype.kind == "M":
        zone = getattr(column.cells.dtype, "tz", None)
        return column.cells, zone
    if not written_with_zones(column):
        return None, None
    codes, local, zones = read_dates(column, layout.date_format)
    offsets = [
        offset_of(zone, time) if zone else None for zone, time in zip(zones, local, strict=True)
    ]
    known = pd.Series(pd.to_timedelta(offsets))
    if known.isna().all():
        return None, None
    moments = (local - pd.TimedeltaIndex(known).as_unit("us")).tz_localize(UTC)
    cells = pd.Series(moments.take(codes, allow_fill=True, fill_value=pd.NaT), column.cells.index)
    return cells, timezone(known.mode()[0].to_pytimedelta())
