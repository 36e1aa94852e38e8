"""Says how cells will be understood, where the reader of a report might assume otherwise."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from deepinc.data.io.request import Request
from deepinc.data.names import tidy

SAMPLE = 200  # the first rows, which are enough to show how a column is written
# 36:30:00, and the forms in which pandas and Python print a duration.
DURATION = re.compile(r"(?:(-?\d+) days?,? \+?)?(-?)(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_DECIMAL_COMMA = re.compile(r"-?(?:[\d.]+,(?:\d\d?|\d{4,})|0,\d+)")
_TELLING = re.compile(r"\d[.,]\d|^-?[1-9]\d\d$")  # a cell that bears on the meaning of a point
_GROUPED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def note_durations(frame: pd.DataFrame, request: Request) -> None:
    """Note which of the wanted columns hold durations, since these are counted in days."""
    names = []
    for i in request.positions(list(frame.columns)):
        cells = frame.iloc[:SAMPLE, i]
        written = cells.dtype.kind == "O" and any(
            DURATION.fullmatch(str(v)) for v in cells.tolist()
        )
        if written or cells.dtype.kind == "m":
            names.append(frame.columns[i])
    if names:
        request.note(f"Durations and times of day are counted in days in {', '.join(names)}.")


def warn_of_commas(
    frame: pd.DataFrame, sample: Iterable[Iterable[object]], request: Request
) -> None:
    """Warn where decimal commas in an unused column cast doubt on numbers such as 1.234.

    `sample` holds the first cells of every column, used or not.
    """
    used = request.positions(list(frame.columns))
    commas = [
        tidy(frame.columns[i])
        for i, cells in enumerate(sample)
        if i not in used and any(isinstance(v, str) and _DECIMAL_COMMA.fullmatch(v) for v in cells)
    ]
    if request.layout.decimal or not commas:
        return
    for i in used:
        texts = (v.strip() for v in frame.iloc[:, i].to_numpy(object) if isinstance(v, str))
        marked = filter(_TELLING.search, texts)
        if _GROUPED.fullmatch(next(marked, "")) and all(map(_GROUPED.fullmatch, marked)):
            request.audit.warn(
                "decimal_points",
                f"The points in column {tidy(frame.columns[i])!r} are read as decimal points, "
                f"although the unused column {commas[0]!r} has decimal commas.",
                "If they mark thousands, give decimal=','; if not, decimal='.'.",
            )
