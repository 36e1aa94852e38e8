"""The files of Stata, SAS and SPSS."""

import numpy as np
import pyreadstat
import pytest
from file_makers import TABLE, assert_clean, first_x, opened

import deepinc

from helpers import read

WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


def saved(folder, ending, table, **options):
    WRITERS[ending](table, str(folder / f"t.{ending}"), **options)
    return folder / f"t.{ending}"


def test_compressed_spss_with_declared_missing_values(tmp_path):
    table = TABLE.assign(x=[5, -9, 7] * 12)
    path = saved(tmp_path, "sav", table, compress=True, missing_ranges={"x": [-9]})
    np.testing.assert_array_equal(first_x(path.rename(tmp_path / "t.zsav")), [5, np.nan, 7])


@pytest.mark.parametrize("version", [114, 118])
def test_stata_floats_match_a_missing_code(version, tmp_path):
    table = TABLE.assign(x=np.float32([1.1, 99.9, 2.2] * 12))
    table.to_stata(tmp_path / "t.dta", version=version)
    np.testing.assert_array_equal(first_x(tmp_path / "t.dta", missing=[99.9]), [1.1, np.nan, 2.2])


@pytest.mark.parametrize(
    ("ending", "shown", "hour"),
    [
        ("sav", "TIME8", 3600),
        ("sav", "DTIME11", 3600),
        ("xpt", "TIME8.", 3600),
        ("xpt", "HHMM5.", 3600),
        ("dta", "%tcHH:MM:SS", 3_600_000),
    ],
)
def test_durations_pass_24_hours(ending, shown, hour, tmp_path):
    table = TABLE.assign(x=np.tile([6.0, 36, 48], 12) * hour)
    path = saved(tmp_path, ending, table, variable_format={"x": shown})
    assert first_x(path).tolist() == [0.25, 1.5, 2]


@pytest.mark.parametrize(
    ("ending", "shown", "origin", "unit"),
    [
        ("sav", "EDATE10", "1582-10-14", "s"),
        ("sav", "DATETIME20", "1582-10-14", "s"),
        ("xpt", "DATE9.", "1960-01-01", "D"),
        ("xpt", "DATETIME20.", "1960-01-01", "s"),
        ("dta", "%tdDD/NN/CCYY", "1960-01-01", "D"),
        ("dta", "%tc", "1960-01-01", "ms"),
    ],
)
def test_dates(ending, shown, origin, unit, tmp_path):
    days = ("1959-12-31", "2021-03-01", "2021-04-01")
    counts = (np.array(days, "datetime64[D]") - np.datetime64(origin)) / np.timedelta64(1, unit)
    table = TABLE.assign(time=np.tile(counts, 12), far=1e18)
    path = saved(tmp_path, ending, table, variable_format={"time": shown, "far": shown})
    assert assert_clean(path, but=["times"]).panel.times == days


def test_a_transport_file_in_a_code_page(tmp_path):
    path = saved(tmp_path, "xpt", TABLE.assign(g="Malm? C"))
    path.write_bytes(path.read_bytes().replace(b"Malm? C", b"Malm\xf6 C"))
    frame, audit = opened(path, "g")
    assert set(frame["g"]) == {"Malmö C"}
    assert "Windows-1252" in audit.notes[0]
    assert set(opened(path, "g", encoding="latin-1")[0]["g"]) == {"Malmö C"}
    assert set(opened(path, "g", encoding="cp1251")[0]["g"]) == {"Malmц C"}
    with pytest.raises(deepinc.InputError, match=r"not utf-8\. Name another"):
        opened(path, "g", encoding="utf-8")


def test_a_transport_file_of_two_data_sets(tmp_path):
    path = saved(tmp_path, "xpt", TABLE)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(deepinc.InputError, match="holds 2 data sets"):
        read(path)


@pytest.mark.parametrize("ending", ["dta", "xpt"])
def test_a_repeated_name(ending, tmp_path):
    path = saved(tmp_path, ending, TABLE.assign(score1=1.0, score2=2.0))
    path.write_bytes(path.read_bytes().replace(b"score2", b"score1"))
    assert_clean(path)
    with pytest.raises(deepinc.InputError, match="'score1' could mean any of"):
        read(path, outcome="score1")


def test_only_the_labels_of_named_columns_are_noted(tmp_path):
    labels = {"a": {1: "drug"}, "z": {1: "one"}}
    study = assert_clean(saved(tmp_path, "sav", TABLE.assign(z=1), variable_value_labels=labels))
    assert "for their codes in a. " in study.audit.notes[0]


def test_short_sas_numbers_match_a_missing_code(tmp_path):
    table = TABLE.assign(x=[1.1, 99.9, 12345] * 12)[["id", "time", "a", "y", "x"]]
    path = saved(tmp_path, "xpt", table, file_format_version=5)
    raw = bytearray(path.read_bytes())
    raw[raw.index(b"x       ") - 3] = 4  # the last column's length, as LENGTH x 4 sets it
    start = raw.index(b"HEADER RECORD*******OBS") + 80
    rows = b"".join(raw[at : at + 36] for at in range(start, start + 36 * 40, 40))
    path.write_bytes(raw[:start] + rows.ljust(1360))
    np.testing.assert_array_equal(first_x(path, missing=[99.9]), [1.1, np.nan, 12345])
