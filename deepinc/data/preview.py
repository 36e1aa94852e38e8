"""A few subjects' rows as they stand in the table, and the steps that they became."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.data.columns.column import label
from deepinc.data.follow_up.roles import Columns
from deepinc.data.panel import Panel

_MOST_ROWS, _MOST_COLUMNS = 8, 12


def preview(columns: Columns, panel: Panel) -> str:
    """One subject of each fate. It holds subject-level data, so it is never saved."""
    left = ~panel.ended & ~panel.observed[:, -1]
    kinds = panel.unseen.any(1), panel.ended, left, panel.observed[:, -1] & ~panel.ended
    # The one with the most steps that can all be shown, who has the most to tell.
    size = np.where(panel.length <= _MOST_ROWS, panel.length, 0.5)
    chosen = dict.fromkeys(int((size * kind).argmax()) for kind in kinds if kind.any())
    codes, ids = columns.single["id"].labels(as_written=True)
    parts = []
    for i in list(chosen)[:3]:
        rows = codes == np.flatnonzero(ids == panel.ids[i])[0]
        table = columns.as_given(rows).iloc[:, :_MOST_COLUMNS]
        table = table.astype(object).map(lambda cell: "" if pd.isna(cell) else _short(cell))
        parts += [f"Subject {panel.ids[i]}, in the table:", _shown(table)]
        parts += ["and as steps:", _shown(_steps(panel, i)), ""]
    return "\n".join(parts).rstrip()


def _steps(panel: Panel, i: int) -> pd.DataFrame:
    length = panel.length[i]
    fate = "finishes" if length == panel.steps else "leaves after the outcome"
    fate = (
        "ends"
        if panel.ended[i]
        else fate
        if panel.stays[i, length - 1]
        else "leaves before the outcome"
    )
    remarks = np.where(panel.unseen[i, :length], "missed", "").astype(object)
    remarks[-1] = f"{remarks[-1]}, {fate}".lstrip(", ")
    outcome = ["" if np.isnan(y) else _short(y) for y in panel.outcome[i, :length]]
    treated = {"treated": (panel.treatment[i, :length] * 1).tolist()}
    if panel.doses is not None and panel.dose is not None:
        treated = {"dose": [*map(panel.doses.name, panel.dose[i, :length])]}
    return pd.DataFrame({"time": panel.times[:length], **treated, "outcome": outcome, "": remarks})


def _short(cell: object) -> str:
    text = f"{cell:.6g}" if isinstance(cell, float | np.floating) else label(cell)
    return text.removesuffix(" 00:00:00")[:20]


def _shown(table: pd.DataFrame) -> str:
    lines = table.to_string(index=False, max_rows=_MOST_ROWS).splitlines()
    return "\n".join(f"    {line}".rstrip() for line in lines)
