"""Both of Excel's formats: dates, durations, errors, formulas and merged cells."""

import re
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
import xlwt
from file_makers import TABLE, assert_clean, first_x, opened

import deepinc

from helpers import read


def write_xlsx(path, rows, formats, merges):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, shown in formats.items():
        for row in range(2, len(rows) + 1):
            book.active.cell(row, column + 1).number_format = shown
    for first, last, left, right in merges:
        book.active.merge_cells(None, first + 1, left + 1, last + 1, right + 1)
    book.create_sheet("empty")
    book.create_sheet("codes", 0).append(["id", "The subject"])
    book.save(path)


def write_xls(path, rows, formats, merges):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet", cell_overwrite_ok=True)
    styles = {column: xlwt.easyxf(num_format_str=shown) for column, shown in formats.items()}
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if str(value).startswith("#"):
                sheet.row(i).set_cell_error(j, {"#DIV/0!": 0x07, "#N/A": 0x2A}[value])
            else:
                value = xlwt.Formula(value[1:]) if str(value).startswith("=") else value
                sheet.write(i, j, value, styles.get(j, xlwt.Style.default_style))
    for merge in merges:
        sheet.merge(*merge)
    book.add_sheet("empty")
    codes = book.add_sheet("codes")
    codes.write(0, 0, "id")
    book.save(path)


@pytest.fixture(params=["xlsx", "xls"])
def book(request, tmp_path):
    def write(table, formats=None, merges=(), above=()):
        path = tmp_path / f"t.{request.param}"
        rows = [*above, list(table), *table.astype(object).to_numpy().tolist()]
        {"xlsx": write_xlsx, "xls": write_xls}[request.param](path, rows, formats or {}, merges)
        return path

    return write


def test_a_sheet_with_a_title_and_unused_faults(book):
    table = TABLE.assign(a=TABLE["a"] == 1, bad="#DIV/0!", formula="=1+1")
    path = book(table, merges=[(0, 0, 0, 4)], above=[["Visits"], []])
    study = assert_clean(path)
    assert (study.audit.unused, study.audit.warnings) == (["bad", "formula"], [])
    assert "'Sheet' was read" in study.audit.notes[0]
    frame = opened(path, sheet="Sheet")[0]
    assert (list(frame), frame.index[0], frame["x"].tolist()) == (list(table), 4, list(TABLE["x"]))


@pytest.mark.parametrize("given", [None, "%d/%m/%Y"])
def test_real_dates_need_no_format_and_accept_one(given, book):
    times = [datetime(2021, 1, 3), datetime(2021, 2, 2), datetime(2021, 3, 1)]
    path = book(TABLE.assign(time=times * 12), {1: "dd/mm/yyyy"})
    study = assert_clean(path, but=["times"], date_format=given)
    assert study.panel.times == ("2021-01-03", "2021-02-02", "2021-03-01")


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm", "[mm]:ss"])
def test_durations_are_days(shown, book):
    study = read(book(TABLE.assign(x=[0.25, 1.5, 2.0] * 12), {2: shown}))
    assert study.panel.covariates[0, :, 0].tolist() == [0.25, 1.5, 2]
    assert "counted in days in x" in study.audit.notes[-1]


def test_an_error_is_refused_until_it_is_listed(book):
    path = book(TABLE.assign(x=[1, "#DIV/0!", 0] * 12))
    with pytest.raises(
        deepinc.InputError, match="'x' has a spreadsheet's error: '#DIV/0!' in row 3"
    ):
        read(path)
    np.testing.assert_array_equal(first_x(path, missing="#DIV/0!"), [1, np.nan, 0])


def test_not_available_is_missing_with_a_warning(book):
    path = book(TABLE.assign(x=[5, "#N/A", 7] * 12))
    assert "'x' has the error #N/A in 12" in read(path).audit.warnings[0]
    assert read(path, missing="#N/A").audit.warnings == []
    np.testing.assert_array_equal(first_x(path), [5, np.nan, 7])


def test_a_formula_without_a_saved_value_is_named(book):
    path = book(TABLE.assign(x=[5, "=2*3", 7] * 12))
    if path.suffix == ".xls":
        assert "'x' has 12 cell(s) of empty text" in read(path).audit.warnings[0]
    else:
        with pytest.raises(
            deepinc.InputError, match="'x' has a formula with no saved value in row 3"
        ):
            read(path)


@pytest.mark.parametrize(
    ("saved", "calculated", "value"),
    [
        (b"><f>2*3</f><v>6</v>", True, 6),
        (b"><f>2*3</f><v>0</v>", True, 0),
        (b' t="str"><f>2*3</f><v></v>', True, np.nan),
        (b"><f>2*3</f><v>0</v>", False, None),
    ],
)
def test_a_formula_gives_its_saved_value(saved, calculated, value, tmp_path):
    rows = [list(TABLE), *TABLE.assign(x=[5, "=2*3", 7] * 12).to_numpy().tolist()]
    write_xlsx(tmp_path / "a.xlsx", rows, {}, [])
    path = tmp_path / "b.xlsx"
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            part = re.sub(rb"><f>2\*3</f><v ?(/>|></v>)", saved, old.read(name))
            new.writestr(name, part.replace(b'fullCalcOnLoad="1"', b"") if calculated else part)
    if value is None:
        with pytest.raises(deepinc.InputError, match="no saved value"):
            read(path)
    else:
        np.testing.assert_array_equal(first_x(path), [5, value, 7])


def test_a_cell_merged_down_fills_its_rows(book):
    table = TABLE.assign(x=TABLE["id"] + 40)
    merges = [(row, row + 2, column, column) for row in range(1, 37, 3) for column in (0, 2)]
    study = assert_clean(book(table, merges=merges), table)
    assert "merged cell in 'x'" in " ".join(study.audit.notes)


def test_cells_merged_across_are_named(book):
    table = TABLE.assign(z=1)[["id", "time", "a", "y", "x", "z"]]
    assert (
        "'x' has cells that are merged"
        in read(book(table, merges=[(2, 2, 4, 5)])).audit.warnings[0]
    )
    with pytest.raises(deepinc.InputError, match="'x' has its name merged"):
        read(book(table, merges=[(0, 0, 4, 5)]))


def test_a_repeated_name(book):
    with pytest.raises(deepinc.InputError, match="'y' could mean any of"):
        read(book(TABLE[[*TABLE, "y"]]))


def test_text_that_calls_itself_a_workbook(tmp_path):
    TABLE.to_csv(tmp_path / "t.xls", sep="\t")
    assert_clean(tmp_path / "t.xls")


def test_the_stubs_of_a_wide_sheet(book):
    wide = TABLE.pivot(index="id", columns="time")
    wide.columns = [f"{name.upper()}.{time}" for name, time in wide.columns]
    assert_clean(book(wide.reset_index()), but=["times"], wide=True)
