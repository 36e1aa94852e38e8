"""R's files: the classes of columns, and the objects around a data frame."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from file_makers import (
    NA,
    TABLE,
    R,
    Serialized,
    assert_clean,
    compact,
    first_x,
    ints,
    opened,
    r_frame,
    save_r,
    serialize,
    symbol,
)

import deepinc

from helpers import read

X = TABLE["x"].to_numpy()


@pytest.fixture
def rds(tmp_path):
    return lambda item: save_r(tmp_path / "t.rds", item)


def thrice(values, attributes):
    return R(np.tile(values, 12), attributes)


def integer64(values):
    return R(np.asarray(values, np.int64).view(float), {"class": ["integer64"]})


LABELLED = {"class": ["haven_labelled_spss", "haven_labelled"], "labels": np.array([-9.0])}
TAGGED = np.array([0x7FF00061000007A2]).view(float)[0]
COLUMNS = {
    "integer64": (integer64([129, -(2**63), -1] * 12), [129, np.nan, -1]),
    "integer": (thrice([3, NA, 4], {}), [3, np.nan, 4]),
    "declared codes": (
        thrice([5.0, -9, 7], LABELLED | {"na_values": np.array([-9.0])}),
        [5, np.nan, 7],
    ),
    "declared range": (
        thrice([5.0, 998, 7], LABELLED | {"na_range": np.array([900, np.inf])}),
        [5, np.nan, 7],
    ),
    "tagged": (thrice([5, TAGGED, 7], LABELLED), [5, np.nan, 7]),
    "ts": (thrice([5.0, 6, 7], {"tsp": np.array([3.0, 38, 1]), "class": ["ts"]}), [5, 6, 7]),
    "scale": (thrice([5.0, 6, 7], {"dim": np.array([36, 1])}), [5, 6, 7]),
    "hours": (thrice([6.0, 36, 48], {"class": ["difftime"], "units": ["hours"]}), [0.25, 1.5, 2]),
    "weeks": (thrice([1, NA, 2], {"class": ["difftime"], "units": ["weeks"]}), [7, np.nan, 14]),
    "hms": (
        thrice([0.0, 43200, 129600], {"class": ["hms", "difftime"], "units": ["secs"]}),
        [0, 0.5, 1.5],
    ),
    "addNA": (thrice([1, 3, 2], {"class": ["factor"], "levels": ["a", "b", None]}), [0, np.nan, 1]),
    "range": (compact("compact_intseq", serialize(np.array([36.0, 5, 1]))), [5, 6, 7]),
    "as.character": (
        compact(
            "deferred_string", ints(2) + serialize(thrice([100000, NA, 3], {})) + ints(13, 1, 0)
        ),
        [100000, np.nan, 3],
    ),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_is_read_by_its_class(kind, rds):
    column, values = COLUMNS[kind]
    np.testing.assert_array_equal(first_x(rds(r_frame(x=column))), values)


def test_long_ids_stay_exact(rds):
    ids = TABLE["id"] + 2**53 + 1
    assert_clean(rds(r_frame(id=integer64(ids))), TABLE.assign(id=ids.astype(str)))


def test_a_logical_treatment_is_named_as_true(rds):
    assert_clean(rds(r_frame(a=TABLE["a"].to_numpy(bool))), treated="TRUE")


ODD = {
    "matrix": (R(np.zeros(72), {"dim": np.array([36, 2]), "class": ["Surv"]}), "is a matrix"),
    "list": (tuple(np.ones(2) for _ in X), "holds lists"),
    "raw": (np.zeros(36, np.uint8), "holds lists or other objects"),
    "endless": (R(np.full(36, np.inf), {"class": ["Date"]}), "has a date outside the years"),
}


@pytest.mark.parametrize("kind", ODD)
def test_an_odd_column_matters_only_if_it_is_named(kind, rds):
    path = rds(r_frame(odd=ODD[kind][0]))
    assert assert_clean(path).audit.unused == ["odd"]
    with pytest.raises(deepinc.InputError, match=f"'odd' {ODD[kind][1]}"):
        read(path, covariates=["odd"])
    frame, audit = opened(path)
    assert frame["x"].tolist() == list(X)
    assert ODD[kind][1] in audit.notes[0]


def test_times_keep_their_zone_and_far_dates_their_year(rds):
    days = ["2021-03-01", "2021-04-01", "2021-11-01"]
    seconds = [pd.Timestamp(day, tz="Europe/Berlin").timestamp() for day in days]
    zoned = thrice(seconds, {"class": ["POSIXct", "POSIXt"], "tzone": ["Europe/Berlin"]})
    assert read(rds(r_frame(time=zoned))).panel.times == tuple(days)
    far = thrice([0, 1, 2932896], {"class": ["IDate", "Date"]})
    assert read(rds(r_frame(time=far))).panel.times == ("1970-01-01", "1970-01-02", "9999-12-31")


def test_a_repeated_name_is_refused_only_if_it_is_named(rds):
    with pytest.raises(deepinc.InputError, match="'y' could mean any of"):
        read(rds(r_frame([*TABLE, "y"], other=X)))
    assert_clean(rds(r_frame([*TABLE, "z", "z"], one=X, other=X)))


def test_other_objects_in_a_workspace_are_passed_over(tmp_path):
    function = Serialized(ints(0x403, 250, 254) + symbol("x"))
    table = r_frame(classes=["data.table", "data.frame"])
    table.attributes[".internal.selfref"] = Serialized(ints(22, 254, 254))
    objects = {f"k{i}": np.ones(1) for i in range(1200)}
    objects |= {"f": function, "bytes": np.zeros(5, np.uint8), "visits": table}
    assert_clean(save_r(tmp_path / "t.RData", objects))


def test_a_workspace_with_a_compiled_function_inside_another():
    """Saved by R 4.5, after compiler::cmpfun() of a function whose body holds a compiled one."""
    found = str(deepinc.check(Path(__file__).parents[2] / "fixtures" / "compiled.RData"))
    assert "3 rows" in found


def test_a_data_frame_within_lists(tmp_path):
    tibble = r_frame(classes=["tbl_df", "tbl", "data.frame"])
    assert_clean(save_r(tmp_path / "t.rds", (np.ones(1), (tibble,))))
    study = R((r_frame(x=X + 1), tibble), {"names": ["draft", "final"]})
    path = save_r(tmp_path / "t.rda", {"study": study})
    with pytest.raises(deepinc.InputError, match=r"sheet=.*'study\$draft', 'study\$final'"):
        read(path)
    assert_clean(path, sheet="study$final")
    assert_clean(path, sheet="final")


@pytest.mark.parametrize(
    ("city", "encoding", "given"),
    [("Malmö", "utf-8", None), ("Malmö", "cp1252", None), ("Łódź", "cp1250", "cp1250")],
)
def test_unmarked_accents(city, encoding, given, rds):
    frame, audit = opened(rds(r_frame(g=[city.encode(encoding)] * 36)), "g", encoding=given)
    assert set(frame["g"]) == {city}
    assert bool(audit.notes) == (encoding == "cp1252")


def test_the_text_form(tmp_path):
    rdata.write_rds(tmp_path / "t.rds", TABLE, file_format="ascii")
    assert_clean(tmp_path / "t.rds")
