"""Makes a table of a worksheet's cells, for both of Excel's formats."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.io.clock import DAY, LONGEST_SHOWN
from deepinc.data.io.header import find_header
from deepinc.data.io.remarks import warn_of_commas
from deepinc.data.io.request import Request, UnreadableError
from deepinc.data.names import fold, tidy

UNSAVED = object()  # stands for a formula that has no saved value
Merge = tuple[int, int, int, int]  # first row, last row, first column, last column, from 0


def as_duration(days: float, shown: str) -> timedelta | None:
    """Return the duration that a cell with this number format shows, or None for a date."""
    if not re.search(r"\[(h+|m+|s+)\]", shown, re.IGNORECASE):
        codes = re.sub(r'"[^"]*"|\[[^]]*\]|\\.', "", shown.split(";")[0]).lower()
        if re.search("[dy]", codes) or not re.search("[hs]", codes) or days >= LONGEST_SHOWN:
            return None
    return timedelta(milliseconds=round(days * DAY * 1000))


def sheet_header(top: Sequence[Sequence[Any]], request: Request) -> tuple[int, list[str]]:
    """Return the header's position among the sheet's first rows, and its names."""
    texts = [["" if v is None or v is UNSAVED else tidy(v) for v in row] for row in top]
    header = find_header(texts, request)[0]
    return header, texts[header]


def choose_sheet(tops: Mapping[str, Sequence[Sequence[Any]]], request: Request) -> str:
    """Return the name of the sheet that `sheet` names, or that has most of the wanted columns.

    `tops` holds the first rows of each sheet.
    """
    if request.layout.sheet is None and request.wanted and len(tops) > 1:
        wanted_names = {
            name: len({*map(request.match, sheet_header(top, request)[1])} - {None})
            for name, top in tops.items()
        }
        best = [name for name, count in wanted_names.items() if count == max(wanted_names.values())]
        if len(best) == 1:
            request.note(f"The sheet {best[0]!r} was read, as it has the named columns.")
            return best[0]
    return request.choose({name: name for name in tops})


def sheet_frame(
    top: Sequence[Sequence[Any]],
    columns: dict[int, list[Any]],
    rows: int,
    merges: Iterable[Merge],
    request: Request,
) -> pd.DataFrame:
    """Return the table below the sheet's header, with its merged cells filled in.

    `columns` holds all the `rows` cells of each wanted column, with None for an empty one.
    """
    header, names = sheet_header(top, request)
    merges = list(merges)

    def convert(i: int) -> Any:
        cells = columns[i]
        for first, last, left, right in merges:
            if not left <= i <= right or first < header:
                continue
            if first == header:
                beside = (v for row in top[last + 1 :] for v in row[left + 1 : right + 1])
                if any(v is not None for v in beside):
                    raise UnreadableError(
                        "has its name merged over several columns. Give each a name of its own."
                    )
            elif left < right:
                request.audit.warn(
                    "merged_cells",
                    f"Column {names[i]!r} has cells that are merged with other columns.",
                    "Their value counts in the first cell alone; unmerge them and fill in each.",
                )
            else:
                cells[first : last + 1] = cells[first : first + 1] * len(cells[first : last + 1])
                request.note(f"A merged cell in {names[i]!r} gives its value to each of its rows.")
        return _checked(names[i], cells[header + 1 :], header + 2, request)

    frame = request.frame(names, np.arange(header + 2, rows + 1), convert)
    warn_of_commas(frame, zip(*top[header + 1 :], strict=True), request)
    return frame


def _checked(name: str, cells: list[Any], first_row: int, request: Request) -> pd.Series[Any]:
    """Return the cells as a Series. Refuse an unsaved formula, and warn of #N/A."""
    if UNSAVED in cells:
        raise UnreadableError(
            f"has a formula with no saved value in row {cells.index(UNSAVED) + first_row}. Open "
            "the workbook in Excel or LibreOffice, recalculate it and save it."
        )
    # Other errors, such as #DIV/0!, stay as text, and are refused as they are in a CSV file.
    if "#N/A" in cells and "#n/a" not in map(fold, request.layout.missing):
        request.audit.warn(
            "error_cells",
            f"Column {name!r} has the error #N/A in {cells.count('#N/A'):,} cell(s), read as "
            "missing.",
            "Correct them, or list '#N/A' in missing= if that is meant.",
        )
    series = pd.Series(cells, dtype=object)
    kinds = set(map(type, cells)) - {type(None)}
    return series.infer_objects() if kinds == {timedelta} else series
