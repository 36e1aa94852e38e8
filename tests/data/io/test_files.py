"""Every way of saving a table gives the panel of the clean one."""

import gzip
import re
import zipfile

import pandas as pd
import pyreadstat
import pytest
import rdata

import deepinc
from deepinc.data import limits

from helpers import assert_same_panel, balanced, read

TABLE = balanced(12).assign(
    x=lambda t: (t["x"] * 2000.5).round(2), g=lambda t: ["é", "ü", "a"] * 12
)
TEXT = TABLE.to_csv(index=False)
EUROPEAN = TABLE.to_csv(index=False, sep=";", decimal=",")
GROUPED = TABLE.assign(x=TABLE["x"].map("{:,.2f}".format))
TEXTS = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "excel's hint": f"sep=;\n{EUROPEAN}".encode(),
    "thousands": GROUPED.to_csv(index=False).encode(),
    "european thousands": GROUPED.to_csv(index=False, sep=";")
    .translate(str.maketrans(".,", ",."))
    .encode(),
    "spaced thousands": GROUPED.to_csv(index=False, sep=";").replace(",", "\u202f").encode(),
    "title": f"Visits, by time; final\n\n{TEXT}".encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,,,,\n").encode(),
    "spaces": TEXT.replace(",", " , ").encode(),
    "letter case": TEXT.replace("id,time,x,a,y", "ID,Time,X,A,Y").encode(),
    "gzip": gzip.compress(TEXT.encode()),
}


def assert_reads_as_clean(path, **options):
    panels = (
        read(table, covariates=["x", "g"], **o).panel for table, o in ((path, options), (TABLE, {}))
    )
    assert_same_panel(*panels)


@pytest.mark.parametrize("variant", TEXTS)
def test_text(variant, tmp_path):
    (tmp_path / "t.csv").write_bytes(TEXTS[variant])
    assert_reads_as_clean(tmp_path / "t.csv")


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("t.csv", TEXT)


WRITERS = {
    "parquet": lambda path: TABLE.set_index(["id", "time"]).to_parquet(path),
    "xlsx": lambda path: TABLE.to_excel(path, index=False, startrow=2),
    "dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, str(path)),
    "sav": lambda path: pyreadstat.write_sav(TABLE, str(path)),
    "rds": lambda path: rdata.write_rds(path, TABLE.astype({"g": object})),
    "RData": lambda path: rdata.write_rda(path, {"visits": TABLE.astype({"g": object}), "k": 3}),
    "zip": write_zip,
}


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats(ending, tmp_path):
    path = tmp_path / f"t.{ending}"
    WRITERS[ending](path)
    assert_reads_as_clean(path)
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(deepinc.InputError, match="cannot be read"):
        read(path)


def test_a_workbook_of_several_sheets_needs_one_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        TABLE.head(2).to_excel(book, sheet_name="draft")
        TABLE.to_excel(book, sheet_name="final")
    with pytest.raises(deepinc.InputError, match=r"sheet=.*'draft', 'final'"):
        read(tmp_path / "t.xlsx")
    assert_reads_as_clean(tmp_path / "t.xlsx", sheet="final")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "file is empty"),
        ("id,time,x,a,y\n", "no rows"),
        (TEXT + "3,4,1\n", "Line 38 has 3 cells"),
        (TEXT + "3,4,1,5,0,2,a\n", "Line 38 has 7 cells"),
        (TEXT.replace("y,g", "y,y"), "could mean any of"),
        ("id,time,x,a,y\0\n" + TEXT, "not text"),
        (TEXT + "3,4,1,0,oops,a\n", "'oops' in row 38"),
    ],
)
def test_broken_files_are_refused(content, message, tmp_path):
    (tmp_path / "t.csv").write_text(content, encoding="utf-8")
    with pytest.raises(deepinc.InputError, match=re.escape(message)):
        read(tmp_path / "t.csv")


def test_a_stray_byte_does_not_turn_utf_8_into_a_code_page(tmp_path):
    (tmp_path / "t.csv").write_bytes(TEXT.encode() + b"3,4,1,0,2,\xe9\n")
    with pytest.raises(deepinc.InputError, match="Line 38 is not UTF-8"):
        read(tmp_path / "t.csv")


def test_an_ambiguous_comma_is_not_guessed():
    table = balanced(12).assign(x="1,234", y=range(36))
    with pytest.raises(deepinc.InputError, match="decimals or thousands"):
        read(table)
    assert [read(table, decimal=mark).panel.covariates[0, 0, 0] for mark in ".,"] == [1234, 1.234]


def test_points_among_hundreds_are_not_taken_for_decimals():
    table = balanced(12).assign(x=["992", "1.027"] * 18, y=range(36))
    with pytest.raises(deepinc.InputError, match="decimals or thousands"):
        read(table)
    with pytest.raises(deepinc.InputError, match="decimals or thousands"):
        read(table.assign(unused="0,5"))
    panel = read(table.assign(dose="0,5"), covariates=["x", "dose"]).panel
    assert panel.covariates[0, :2].tolist() == [[992, 0.5], [1027, 0.5]]


def test_a_missing_file_suggests_a_near_one(tmp_path):
    (tmp_path / "visits.csv").write_text("")
    with pytest.raises(deepinc.InputError, match=r"Did you mean 'visits\.csv'"):
        read(tmp_path / "visit.csv")


@pytest.mark.parametrize("limit", ["BYTES", "ROWS", "STEPS", "COLUMNS", "LEVELS", "CELLS"])
def test_limits(limit, tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(TEXT, encoding="utf-8")
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(deepinc.InputError, match="past the limit"):
        read(tmp_path / "t.csv", covariates=["x", "g"])
