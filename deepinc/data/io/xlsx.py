"""Reads Excel's .xlsx workbooks, through openpyxl."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from deepinc.data import limits
from deepinc.data.io.header import PREAMBLE
from deepinc.data.io.request import Request, optional
from deepinc.data.io.sheets import (
    UNSAVED,
    Merge,
    as_duration,
    choose_sheet,
    sheet_frame,
    sheet_header,
)


def read(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of one sheet of the workbook."""
    with zipfile.ZipFile(path) as archive:
        limits.require_size(size=sum(member.file_size for member in archive.infolist()))
        settings = b"".join(archive.read(n) for n in archive.namelist() if n == "xl/workbook.xml")
    # Programs that cannot calculate save 0 for each formula, and ask Excel to do it on opening.
    uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = optional("openpyxl").load_workbook(file, read_only=True, keep_links=False)
        with closing(book):
            sheets = {sheet.title: _Sheet(sheet, uncalculated) for sheet in book.worksheets}
            tops = {name: top for name, sheet in sheets.items() if (top := sheet.top())}
            name = choose_sheet(tops, request)
            return sheets[name].frame(tops[name], request)


class _Sheet:
    """A worksheet that is read with openpyxl's inner parser.

    Its streaming interface leaves out merged cells, and shows a formula without a saved value as an
    empty cell.
    """

    def __init__(self, sheet: Any, uncalculated: bool) -> None:
        self.sheet, self.uncalculated = sheet, uncalculated
        self.merges: list[Merge] = []
        self.has_results = False  # some formula has a saved value other than 0

    def top(self) -> list[list[Any]]:
        """Return the first rows, with every column; or none if the sheet is empty."""
        cells: list[tuple[int, int, Any]] = []
        for row, column, value in self.cells():
            if cells and row >= cells[0][0] + PREAMBLE:
                break
            cells.append((row, column, value))
        if not cells:
            return []
        height = max(row for row, _, _ in cells) + 1
        width = max(column for _, column, _ in cells) + 1
        top: list[list[Any]] = [[None] * width for _ in range(height)]
        for row, column, value in cells:
            top[row][column] = value
        return top

    def frame(self, top: list[list[Any]], request: Request) -> pd.DataFrame:
        """Return the wanted columns of the sheet whose first rows are `top`."""
        limits.require_size(rows=(self.sheet.max_row or 1) - 1)
        wanted = request.positions(sheet_header(top, request)[1])
        filled: dict[int, dict[int, Any]] = {i: {} for i in wanted}
        rows = len(top)
        for row, column, value in self.cells(set(wanted)):
            filled[column][row], rows = value, max(rows, row + 1)
        if self.uncalculated and self.has_results:  # so its zeros are results too
            self.uncalculated = False
            return self.frame(top, request)
        rows = max([rows, *(last + 1 for _, last, left, _ in self.merges if left in filled)])
        limits.require_size(rows - 1, 8 * rows * len(wanted))
        columns = {i: list(map(filled.pop(i).get, range(rows))) for i in wanted}
        return sheet_frame(top, columns, rows, self.merges, request)

    def cells(self, columns: set[int] | None = None) -> Iterator[tuple[int, int, Any]]:
        """Yield the row, column and value of each filled cell, counted from 0."""
        reader, book = optional("openpyxl.worksheet._reader"), self.sheet.parent
        to_date = optional("openpyxl.utils.datetime").from_excel
        styled = optional("openpyxl.cell.read_only").ReadOnlyCell
        shown = cache(lambda style: styled(self.sheet, 1, 1, None, style_id=style).number_format)
        with self.sheet._get_source() as source:
            parser = reader.WorkSheetParser(source, self.sheet._shared_strings, data_only=True)
            plain = parser.parse_cell

            def parse_cell(element: Any) -> dict[str, Any]:
                cell = plain(element)
                if element.find(reader.FORMULA_TAG) is not None:
                    empty_text = (
                        element.get("t") == "str" and element.find(reader.VALUE_TAG) is not None
                    )
                    absent = cell["value"] is None and not empty_text
                    if absent or (self.uncalculated and cell["value"] == 0):
                        cell.update(value=UNSAVED, data_type="f")
                    elif cell["value"]:
                        self.has_results = True
                return cell

            parser.parse_cell = parse_cell
            for _, row in parser.parse():
                for cell in row:
                    value, column, style = cell["value"], cell["column"] - 1, cell["style_id"]
                    if value is None or value == "" or not (columns is None or column in columns):
                        continue
                    if cell["data_type"] == "n" and style in book._date_formats:
                        try:
                            span = as_duration(value, shown(style))
                            value = to_date(value, book.epoch) if span is None else span
                        except (OverflowError, ValueError):
                            value = "#VALUE!"  # no date is so far off
                    yield cell["row"] - 1, column, value
        self.merges = [
            (m.min_row - 1, m.max_row - 1, m.min_col - 1, m.max_col - 1)
            for m in (parser.merged_cells.mergeCell if parser.merged_cells else ())
        ]
