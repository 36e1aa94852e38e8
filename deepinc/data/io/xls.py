"""Reads the .xls workbooks of Excel 97 to 2003, through xlrd."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import pandas as pd

from deepinc.data import limits
from deepinc.data.io.header import PREAMBLE
from deepinc.data.io.request import Request, optional
from deepinc.data.io.sheets import as_duration, choose_sheet, sheet_frame, sheet_header

MAX_EXACT_INTEGER = 1e15  # Excel keeps 15 digits, so a longer number may have been rounded


def read(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of one sheet of the workbook."""
    xlrd = optional("xlrd")
    book = xlrd.open_workbook(
        file_contents=path.read_bytes(),
        formatting_info=True,  # merged cells and number formats come only with it
        encoding_override=request.layout.encoding,
        logfile=io.StringIO(),
    )
    empty = (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str or ""
            try:
                span = as_duration(cell.value, shown)
                return xlrd.xldate_as_datetime(cell.value, book.datemode) if span is None else span
            except OverflowError:
                return "#VALUE!"  # no date is so far off
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        if whole and abs(cell.value) < MAX_EXACT_INTEGER:
            return int(cell.value)
        return None if cell.ctype in empty else cell.value

    def is_filled(sheet: Any) -> bool:
        return any(kind not in empty for i in range(sheet.nrows) for kind in sheet.row_types(i))

    tops = {
        sheet.name: [list(map(value, sheet.row(i))) for i in range(min(sheet.nrows, PREAMBLE))]
        for sheet in filter(is_filled, book.sheets())
    }
    sheet = book.sheet_by_name(choose_sheet(tops, request))
    limits.require_size(rows=sheet.nrows - 1)
    top = tops[sheet.name]
    names = sheet_header(top, request)[1]
    columns = {i: list(map(value, sheet.col(i))) for i in request.positions(names)}
    for i, cells in columns.items():
        # The format stores a formula that was never calculated as one that gives empty text.
        if count := cells.count(""):
            request.audit.warn(
                "empty_text",
                f"Column {names[i]!r} has {count:,} cell(s) of empty text, read as missing.",
                "If they are formulas that should give a value, recalculate the workbook and save "
                "it.",
            )
    merges = [(first, end - 1, left, right - 1) for first, end, left, right in sheet.merged_cells]
    return sheet_frame(top, columns, sheet.nrows, merges, request)
