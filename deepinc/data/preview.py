"""Shows a few subjects' rows as they stand in the table, and the steps that they became."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.data.columns.values import label
from deepinc.data.panel import AGE_PREFIX, Panel
from deepinc.data.study import Study
from deepinc.data.timeline import Columns

# The preview must fit on a screen.
MAX_SUBJECTS, MAX_ROWS, MAX_COLUMNS, MAX_CELL_LENGTH = 3, 8, 12, 20
MAX_RECORDS = 40  # of dated tables one subject alone is shown, at more length


def preview(columns: Columns, study: Study) -> str:
    """Return the preview as text. It holds subject-level data, so it is never saved."""
    panel = study.panel
    if study.audit.cutting.matches:
        subjects, max_rows = [_most_eventful(panel)], MAX_RECORDS
    else:
        subjects, max_rows = _one_of_each_fate(panel)[:MAX_SUBJECTS], MAX_ROWS
    lines = []
    for i in subjects:
        table = columns.given(panel.ids[i]).iloc[:, :MAX_COLUMNS]
        cells = np.where(table.isna(), "", table.astype(object))
        table = pd.DataFrame(cells, columns=table.columns, dtype=object).map(_short)
        lines += [f"Subject {panel.ids[i]}, in the table:", _shown(table, max_rows)]
        lines += ["and as steps:", _shown(_steps(study, i), max_rows), ""]
    return "\n".join(lines).rstrip()


def _one_of_each_fate(panel: Panel) -> list[int]:
    """Return a subject who misses a visit, one who ends, one who leaves and one who finishes."""
    finished = panel.observed[:, -1] & ~panel.ended
    left = ~panel.observed[:, -1] & ~panel.ended
    fates = panel.unseen.any(1), panel.ended, left, finished
    # The one with the most steps that can all be shown has the most to tell.
    merit = np.where(panel.length <= MAX_ROWS, panel.length, 0.5)
    chosen = [int(np.where(fate, merit, 0).argmax()) for fate in fates if fate.any()]
    return list(dict.fromkeys(chosen))


def _most_eventful(panel: Panel) -> int:
    """Return a subject who, by preference, starts treatment, ends, and is followed for long."""
    starts = (np.diff(panel.level.astype(int)) > 0).any(1)
    followed_long = panel.length > panel.steps / 3
    merit = 4 * starts + 2 * panel.ended + followed_long  # each outweighs all that come after it
    return int(merit.argmax())


def _steps(study: Study, i: int) -> pd.DataFrame:
    """Return the steps of subject i as a table of text."""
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
    if panel.parts > 1:  # of the many substeps, those at which something is new
        shown = steps.iloc[:, 1:].loc[:, [not n.startswith(AGE_PREFIX) for n in names[1:]]]
        steps = steps[(shown != shown.shift()).any(axis=1)]
    return steps.set_axis(names, axis=1)


def _covariates(study: Study, i: int) -> list[tuple[str, list[str]]]:
    """Return the covariates of subject i as text. A category's indicators become its level."""
    values = study.panel.covariates[i, : study.panel.length[i]]
    texts_of: dict[str, list[str]] = {}
    for (name, level), column in zip(study.terms[1], values.T, strict=True):
        one_of_several = sum(other == name for other, _ in study.terms[1]) > 1
        heading = name if one_of_several or not level else f"{name}={level}"
        texts = texts_of.setdefault(heading, [""] * len(column))
        for step in np.flatnonzero(column == 1 if one_of_several else ~np.isnan(column)):
            texts[step] = _short(level if one_of_several else column[step])
    return list(texts_of.items())[: MAX_COLUMNS - 4]  # time, treatment, outcome and remarks


def _short(cell: object) -> str:
    text = f"{cell:.6g}" if isinstance(cell, float | np.floating) else label(cell)
    return text.removesuffix(" 00:00:00")[:MAX_CELL_LENGTH]


def _shown(table: pd.DataFrame, max_rows: int) -> str:
    lines = table.to_string(index=False, max_rows=max_rows).splitlines()
    return "\n".join(f"    {line}".rstrip() for line in lines)
