"""A few subjects' rows as they stand in the table, and the steps that they became."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.data.columns.cells import label
from deepinc.data.panel import AGE_PREFIX
from deepinc.data.study import Study
from deepinc.data.timeline import Columns

_MOST_ROWS, _MOST_COLUMNS = 8, 12


def preview(columns: Columns, study: Study) -> str:
    """One subject of each fate. It holds subject-level data, so it is never saved."""
    panel = study.panel
    left = ~panel.ended & ~panel.observed[:, -1]
    kinds = panel.unseen.any(1), panel.ended, left, panel.observed[:, -1] & ~panel.ended
    # The one with the most steps that can all be shown, who has the most to tell.
    size = np.where(panel.length <= _MOST_ROWS, panel.length, 0.5)
    chosen = [*dict.fromkeys(int((size * kind).argmax()) for kind in kinds if kind.any())]
    parts = []
    most = _MOST_ROWS
    if study.audit.cutting.matches:  # one subject, at length: one who starts treatment, and ends
        starts = (np.diff(panel.level.astype(int)) > 0).any(1)
        merit = 4 * starts + 2 * panel.ended + (panel.length > panel.steps / 3)
        chosen, most = [int(merit.argmax())], 5 * most
    for i in chosen[:3]:
        table = columns.given(panel.ids[i]).iloc[:, :_MOST_COLUMNS]
        table = table.astype(object).mask(table.isna(), "").map(_short)
        parts += [f"Subject {panel.ids[i]}, in the table:", _shown(table, most)]
        parts += ["and as steps:", _shown(_steps(study, i), most), ""]
    return "\n".join(parts).rstrip()


def _steps(study: Study, i: int) -> pd.DataFrame:
    panel, length = study.panel, study.panel.length[i]
    if panel.ended[i]:
        fate = "ends"
    elif not panel.stays[i, length - 1]:
        fate = "leaves before the outcome"
    else:
        fate = "finishes" if length == panel.steps else "leaves after the outcome"
    remarks = np.where(panel.unseen[i, :length], "missed", "").astype(object)
    remarks[-1] = f"{remarks[-1]}, {fate}".lstrip(", ")
    outcome = ["" if np.isnan(y) else _short(y) for y in panel.outcome[i, :length]]
    levels = panel.level[i, :length]
    treated = ("dose", [*map(panel.scale.name, levels)]) if panel.doses else ("treated", levels)
    columns = [("time", [*map(_short, panel.times[:length])]), *_covariates(study, i), treated]
    names, values = zip(*columns, ("outcome", outcome), ("", remarks), strict=True)
    steps = pd.DataFrame(dict(enumerate(values)))
    if panel.parts > 1:  # of the many parts, those at which something is new
        shown = steps.iloc[:, 1:].loc[:, [not n.startswith(AGE_PREFIX) for n in names[1:]]]
        steps = steps[(shown != shown.shift()).any(axis=1)]
    return steps.set_axis(names, axis=1)


def _covariates(study: Study, i: int) -> list[tuple[str, list[str]]]:
    """A category's indicators become its level again."""
    values = study.panel.covariates[i, : study.panel.length[i]]
    found: dict[str, list[str]] = {}
    for (name, level), column in zip(study.terms[1], values.T, strict=True):
        several = sum(other == name for other, _ in study.terms[1]) > 1
        texts = found.setdefault(
            name if several or not level else f"{name}={level}", [""] * len(column)
        )
        for s in np.flatnonzero(column == 1 if several else ~np.isnan(column)):
            texts[s] = _short(level if several else column[s])
    return list(found.items())[: _MOST_COLUMNS - 4]


def _short(cell: object) -> str:
    text = f"{cell:.6g}" if isinstance(cell, float | np.floating) else label(cell)
    return text.removesuffix(" 00:00:00")[:20]


def _shown(table: pd.DataFrame, most: int) -> str:
    lines = table.to_string(index=False, max_rows=most).splitlines()
    return "\n".join(f"    {line}".rstrip() for line in lines)
