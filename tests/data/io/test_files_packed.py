"""Compression and archives around any format, and the limits on size."""

import bz2
import gzip
import lzma
import shutil
import struct
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from file_makers import TABLE, Serialized, assert_clean, compact, ints, r_frame, save_r, serialize

import deepinc
from deepinc.data import limits
from deepinc.data.io.request import Request

from helpers import read

WRITERS = {
    "csv": TABLE.to_csv,
    "dta": TABLE.to_stata,
    "xlsx": TABLE.to_excel,
    "parquet": TABLE.to_parquet,
    "feather": TABLE.to_feather,
    "sav": lambda path: pyreadstat.write_sav(TABLE, str(path)),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, str(path)),
    "rds": lambda path: save_r(path, r_frame()),
}
PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda raw: pa.compress(raw, "zstd", asbytes=True),
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    (tmp_path / "study").mkdir()
    WRITERS[request.param](tmp_path / "study" / f"t.{request.param}")
    return tmp_path / "study" / f"t.{request.param}"


def test_any_compression_around_any_format(path, tmp_path):
    for ending, pack in PACKERS.items():
        (tmp_path / f"{path.name}.{ending}").write_bytes(pack(path.read_bytes()))
        assert_clean(tmp_path / f"{path.name}.{ending}")
    for extra in ("README.txt", ".DS_Store"):
        (path.parent / extra).write_text("notes")
    for kind in ("zip", "gztar"):
        assert_clean(shutil.make_archive(tmp_path / "all", kind, tmp_path, "study"))
    assert_clean(path.rename(tmp_path / "no_ending"))


def test_an_archive_of_several_tables_needs_one_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("a/draft.csv", TABLE.head(3).to_csv())
        archive.writestr("a/final.csv", TABLE.to_csv())
    with pytest.raises(deepinc.InputError, match=r"sheet=.*'a/draft\.csv', 'a/final\.csv'"):
        read(tmp_path / "t.zip")
    assert_clean(tmp_path / "t.zip", sheet="a/final.csv")


def test_too_many_rows_are_refused_before_any_column_is_converted(path, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 36)
    assert_clean(path)
    monkeypatch.setattr(limits, "ROWS", 30)
    monkeypatch.setattr(Request, "frame", lambda *_: pytest.fail("It was converted."))
    with pytest.raises(deepinc.InputError, match="past the limit of 30"):
        read(path)


@pytest.mark.parametrize("ending", ["csv.gz", "xlsx", "parquet", "feather", "rds"])
def test_a_small_file_that_unpacks_past_the_limit(ending, tmp_path, monkeypatch):
    table, path = TABLE.iloc[[0] * 1500].reset_index(drop=True), tmp_path / f"t.{ending}"
    if ending == "rds":
        save_r(path, r_frame(**{name: table[name].to_numpy() for name in table}))
    elif ending == "parquet":
        pq.write_table(pa.table(table), path)
    else:
        {"csv.gz": table.to_csv, "xlsx": table.to_excel, "feather": table.to_feather}[ending](path)
    monkeypatch.setattr(limits, "BYTES", path.stat().st_size)
    with pytest.raises(deepinc.InputError, match="Bytes once unpacked"):
        read(path)


@pytest.mark.parametrize("workspace", [False, True])
@pytest.mark.parametrize(
    ("first", "columns", "message"),
    [
        (ints(14, 50_000_000), 5, "Rows in the table: 50,000,000"),
        (compact("compact_intseq", serialize(np.array([5e7, 1, 1]))).content, 5, "50,000,000"),
        (ints(14, 15_000_000), 40, "Bytes once unpacked: 4,800,000,000"),
    ],
    ids=["rows", "range", "bytes"],
)
def test_the_start_of_an_r_file_is_enough_to_refuse_it(
    first, columns, message, workspace, tmp_path
):
    start = Serialized(ints(0x313, columns) + first)
    with pytest.raises(deepinc.InputError, match=message):
        read(save_r(tmp_path / "t.rds", {"visits": start} if workspace else start))


def test_the_header_of_a_stata_file_is_enough_to_refuse_it(tmp_path):
    TABLE.to_stata(tmp_path / "t.dta", version=114)
    raw = (tmp_path / "t.dta").read_bytes()
    (tmp_path / "t.dta").write_bytes(raw[:6] + struct.pack("<i", 50_000_000) + raw[10:])
    with pytest.raises(deepinc.InputError, match="Rows in the table: 50,000,000"):
        read(tmp_path / "t.dta")


def test_a_misspelt_name_is_offered_the_unconverted_one(path):
    with pytest.raises(deepinc.InputError, match="Did you mean 'time'"):
        read(path, id="tme", time="b", treatment="c", outcome="d", covariates=[])
