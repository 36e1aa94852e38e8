"""Decimal marks, single precision, durations and dates, whatever file they come from."""

from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from file_makers import TABLE, assert_clean, first_x

import deepinc
from deepinc.data.audit import Audit
from deepinc.data.columns.times import instants
from deepinc.data.columns.typed import typed_columns
from deepinc.data.layout import Layout

from helpers import read


@pytest.fixture
def csv(tmp_path):
    def write(**columns):
        TABLE.assign(**{k: v * 12 for k, v in columns.items()}).to_csv(tmp_path / "t.csv")
        return tmp_path / "t.csv"

    return write


def column_of(cells, **options):
    return typed_columns(pd.DataFrame({"x": cells}), ["x"], Layout(**options), Audit())["x"]


POINTS, COMMAS = ["8.799", "9.970", "9.074"], ["8,799", "9,970", "9,074"]


def test_an_unused_column_warns_and_does_not_decide(csv):
    path = csv(x=POINTS, y=[1, 5, 3], dose=["2,5", "7,5", "1"])
    assert first_x(path).tolist() == [8.799, 9.97, 9.074]
    assert "unused column 'dose' has decimal commas" in read(path).audit.warnings[0]
    assert first_x(path, decimal=",").tolist() == [8799, 9970, 9074]
    assert read(path, decimal=".").audit.warnings == []


@pytest.mark.parametrize(("x", "dose", "mark"), [(POINTS, "2,5", "."), (COMMAS, "2.5", ",")])
def test_a_used_column_does_not_make_thousands_of_another_in_silence(x, dose, mark, csv):
    path, named = csv(x=x, y=[1, 5, 3], dose=[dose] * 3), {"covariates": ["x", "dose"]}
    with pytest.warns(
        deepinc.DeepincWarning, match=f"'x' is read as a thousands .* decimal='{mark}'"
    ):
        assert read(path, **named).panel.covariates[0, 0].tolist() == [8799, 2.5]
    assert read(path, **named, decimal=mark).panel.covariates[0, 0].tolist() == [8.799, 2.5]


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["2,5", "1,234", "7"], {}, [2.5, 1.234, 7]),  # beside y's decimal points
        (["1,234.5", "1,234", "7"], {}, [1234.5, 1234, 7]),
        (["992", "1,027", "7"], {}, [992, 1027, 7]),
        (["2,5", "-99.9", "99,9"], {"missing": [-99.9, 99.9]}, [2.5, np.nan, np.nan]),
        (["99,000", "99", "1,234.5"], {"missing": [99]}, [99000, np.nan, 1234.5]),
        (["6:00:00", "36:00:00", "-12:00:00"], {}, [0.25, 1.5, -0.5]),
        (["0 days 06:00:00", "1 day, 12:00:00", "-1 days +12:00:00"], {}, [0.25, 1.5, -0.5]),
        (["PT6H", "P1DT12H", ""], {}, [0.25, 1.5, np.nan]),
    ],
)
def test_written_numbers(cells, options, values, csv):
    np.testing.assert_array_equal(first_x(csv(x=cells), **options), values)


def test_one_stray_comma_does_not_make_thousands_of_its_column(csv):
    with pytest.raises(deepinc.InputError, match="decimals or thousands"):
        read(csv(x=["8.799", "9,97", "9.074"]))


@pytest.mark.parametrize("dtype", ["str", object])
@pytest.mark.parametrize(
    ("usual", "last", "value"),
    [("2.5", "NA", np.nan), ("2,5", "1,234", 1.234), ("992", "1.027", None), ("2.5", "7 kg", None)],
)
def test_the_end_of_a_long_column_counts(usual, last, value, dtype):
    column = column_of(pd.Series([usual] * 2000 + [last], dtype=dtype))
    if value is None:
        with pytest.raises(deepinc.InputError, match="in row 2000"):
            column.numbers()
    else:
        np.testing.assert_array_equal(column.numbers()[-2:], [2.5, value])


def test_part_of_a_column_keeps_its_decimal_mark():
    column = column_of(["1.234", "1.234,5"])
    assert replace(column, cells=column.cells[:1]).numbers().tolist() == [1234]


def test_two_part_durations_are_not_guessed(csv):
    path = csv(x=["6:30", "36:00", "12:15"])
    with pytest.raises(deepinc.InputError, match="hours and minutes, or minutes and seconds"):
        read(path)
    assert read(path, categorical=["x"]).panel.covariates.shape[-1] == 3
    assert read(csv(x=["1:10", "1:20", "1:40"])).panel.covariates.shape[-1] == 3


def test_durations_held_as_objects():
    cells = pd.Series([timedelta(hours=6), pd.Timedelta(hours=36), None] * 12, dtype=object)
    np.testing.assert_array_equal(first_x(TABLE.assign(x=cells)), [0.25, 1.5, np.nan])


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (np.float32([1.5, 99.9, 2]), 99.9),
        (np.float16([1.5, 99.9, 2]), 99.9),
        (pd.array([1.5, 99.9, 2], "Float32"), "99.9"),
        (np.float32([1.5, 99.9, 2]).astype(float), 99.9),
        (np.float32([1.5, 99999999, 2]), 99999999),
    ],
)
def test_a_missing_code_in_single_precision(cells, code):
    table = TABLE.assign(x=cells.take([0, 1, 2] * 12))
    np.testing.assert_array_equal(first_x(table, missing=[code]), [1.5, np.nan, 2])


def test_times_in_single_precision_keep_their_labels():
    assert read(TABLE.assign(time=np.float32([0.1, 0.2, 0.3] * 12))).panel.times == (0.1, 0.2, 0.3)


@pytest.mark.parametrize(
    "ids",
    [
        TABLE["id"] * 4.0 + 2**53,
        (TABLE["id"] * 4 + 2**24).astype("float32"),
        [f"1.{23456 + i}E+15" for i in TABLE["id"]],
    ],
)
def test_ids_that_were_rounded_are_refused(ids):
    with pytest.raises(deepinc.InputError, match="'id' has ids too long"):
        read(TABLE.assign(id=ids))


def factor(times, levels):
    return TABLE.assign(time=pd.Categorical(times * 12, levels, ordered=True))


@pytest.mark.parametrize(
    "times",
    [
        ["2", "10", "100"],
        ["week 2", "week 10", "week 100"],
        ["31/12/2020", "02/01/2021", "01/02/2021"],
    ],
)
def test_alphabetical_levels_do_not_order_time(times):
    assert_clean(factor(times, sorted(times)), but=["times"])
    assert assert_clean(factor(times, times), but=["times"]).panel.times == tuple(times)


@pytest.mark.parametrize(
    ("times", "levels"),
    [(["12", "1", "2"], ["12", "1", "2"]), (["base", "m 6", "m 12"], ["base", "m 12", "m 6"])],
)
def test_levels_against_their_numbers_need_time_order(times, levels):
    with pytest.raises(deepinc.InputError, match="time_order="):
        read(factor(times, levels))
    assert_clean(factor(times, levels), but=["times"], time_order=times)


DAYS = ["2021-03-01", "2021-04-01", "2021-11-01"]
NINE = [f"{day} 09:00:00" for day in DAYS]


def zoned(times, *zones):
    return [time + zone for time, zone in zip(times, zones, strict=True)]


@pytest.mark.parametrize(
    ("times", "form", "labels"),
    [
        (
            ["15/06/67", "15/06/68", "15/06/69"],
            "%d/%m/%y",
            ["1967-06-15", "1968-06-15", "1969-06-15"],
        ),
        (
            ["15/06/99", "29/02/00", "15/06/01"],
            "%d/%m/%y",
            ["1999-06-15", "2000-02-29", "2001-06-15"],
        ),
        (zoned(NINE, " CET", " CEST", " CET"), "%Y-%m-%d %H:%M:%S %Z", NINE),
        (zoned(NINE, " Europe/Oslo", " America/Lima", " UTC"), None, NINE),
        (zoned(NINE, " EST", " EDT", " EDT"), None, NINE),
        (zoned(NINE, " ACDT", " ACDT", " ACST"), None, NINE),
        (zoned(DAYS, "T00:00+01:00", "T00:00+02:00", "T00:00+01:00"), None, DAYS),
        (zoned(DAYS, "T00:00Z", "T00:00Z", "T00:00Z"), "%Y-%m-%dT%H:%MZ", DAYS),
        (list(pd.to_datetime(DAYS).tz_localize("Europe/Berlin")), None, DAYS),
        ([date(2021, 3, 1), "01/04/2021", datetime(2021, 11, 1)], "%d/%m/%Y", DAYS),
        (["01MAR2021", "01APR2021", "01NOV2021"], None, DAYS),
        ([20210301, 20210401, 20211101], "%Y%m%d", DAYS),
    ],
)
def test_dates(times, form, labels):
    table = TABLE.assign(time=times * 12)
    assert assert_clean(table, but=["times"], date_format=form).panel.times == tuple(labels)
    for time, text in zip(times, labels, strict=True):  # alone, as in columns of starts and stops
        days, dated = instants(column_of([time, None]), Layout(date_format=form))
        expected = (pd.Timestamp(text) - pd.Timestamp(0)) / pd.Timedelta(days=1)
        np.testing.assert_array_equal(days, [expected, np.nan])
        assert dated


def test_the_hour_that_is_repeated_in_autumn():
    times = [f"2021-10-31 {time}" for time in ("02:15 CEST", "02:45 CEST", "02:15 CET")]
    study = assert_clean(TABLE.assign(time=times * 12), but=["times"])
    assert [label[11:] for label in study.panel.times] == [
        "02:15:00 CEST",
        "02:45:00",
        "02:15:00 CET",
    ]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/03/2021", "31/04/2021", "01/05/2021"], "%d/%m/%Y: '31/04/2021' in row 2. Correct"),
        ([datetime(2021, 1, 2), "15/02/2021", "20/03/2021"], "swapped days and months"),
    ],
)
def test_dates_that_do_not_fit_their_form(times, message):
    with pytest.raises(deepinc.InputError, match=message):
        read(TABLE.assign(time=times * 12), date_format="%d/%m/%Y")


def test_two_digit_years_astride_the_limit_are_refused():
    times = [f"01/06/{(date.today().year + ahead) % 100:02}" for ahead in (9, 10, 11)]
    with pytest.raises(deepinc.InputError, match="century is unclear"):
        read(TABLE.assign(time=times * 12), date_format="%d/%m/%y")
