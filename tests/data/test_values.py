"""What the reader makes of values, and what it refuses."""

import re

import numpy as np
import pandas as pd
import pytest

import deepinc

from helpers import ROLES, assert_same_panel, balanced, read, simulate

TABLE = balanced(20)
CLEAN = read(TABLE).panel


def edited(row, **values):
    table = TABLE.astype(dict.fromkeys(values, object))
    for name, value in values.items():
        table.loc[row, name] = value
    return table


def warned(study, text):
    return any(text in warning for warning in study.audit.warnings)


def test_ids_are_labels(tmp_path):
    TABLE.replace({"id": {0: "007", 1: "NA", 2: "7.0"}}).to_csv(tmp_path / "t.csv", index=False)
    assert {"007", "7", "7.0", "NA"} <= set(read(tmp_path / "t.csv").panel.ids)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([0.5, 2, 10], {}),
        (["2", "10", "100"], {}),
        (["2020-12-31", "2021-01-02", "2021-02-01"], {}),
        (["02/12/2020", "31/12/2020", "01/02/2021"], {}),
        (["03/01/2020", "02/02/2020", "01/03/2020"], {"date_format": "%d/%m/%Y"}),
        (pd.to_datetime(["2020-12-31", "2021-01-02", "2021-02-01"]), {}),
        (["K", "1", "2"], {"time_order": ["K", 1, 2]}),
    ],
)
def test_times(times, options):
    table = TABLE.assign(time=list(times) * 20)[::-1]
    assert_same_panel(CLEAN, read(table, **options).panel, but=["times"])


def test_own_visit_dates_are_counted_by_visit():
    table = TABLE.assign(
        time=pd.Timestamp("2020-01-01") + pd.to_timedelta(40 * TABLE["time"] + TABLE["id"], "D")
    )
    with pytest.raises(deepinc.InputError, match="every=40d, with clock=entry"):
        read(table)
    assert_same_panel(CLEAN, read(table, clock="visit").panel)


@pytest.mark.parametrize(
    ("no", "yes", "options"),
    [
        ("No", "YES", {}),
        (False, True, {}),
        ("false", "TRUE", {}),
        (1, 2, {"treated": "2"}),
        ("big", "small", {"treated": ["small"]}),
    ],
)
def test_treatments(no, yes, options):
    assert_same_panel(
        CLEAN, read(TABLE.assign(a=[yes if a else no for a in TABLE["a"]]), **options).panel
    )


def test_categories_missing_values_and_a_baseline_in_the_first_row():
    table = TABLE.assign(
        x=["low", "Mid", "", "HIGH", "mid", "high"] * 10, b=TABLE["id"].where(TABLE["time"] == 1)
    )
    panel = read(table, baseline=["b"]).panel
    np.testing.assert_array_equal(panel.covariates[0], [[0, 1, 0], [0, 0, 1], [np.nan] * 3])
    np.testing.assert_array_equal(panel.baseline[:, 0], panel.ids.astype(int))
    assert panel.present.all()


@pytest.mark.parametrize(
    "levels", [["F", "N"], ["T", "Y"], ["1", "2", "3+"], ["<18", "18-64", "65+"]]
)
def test_categories_that_look_like_flags_or_numbers_stay_apart(levels):
    panel = read(TABLE.assign(x=levels * (60 // len(levels)))).panel
    assert len(np.unique(panel.covariates.reshape(60, -1), axis=0)) == len(levels)


def test_missing_codes():
    assert np.isnan(read(edited(0, x=-99), missing=[-99]).panel.covariates[0, 0, 0])


def test_a_baseline_value_seen_only_later_does_not_reach_the_first_step():
    study = read(TABLE.assign(b=np.where(TABLE["time"] == 3, 1.0, np.nan)), baseline=["b"])
    assert np.isnan(study.panel.baseline).all()
    assert warned(study, "only on a later row")


@pytest.mark.parametrize("binary", [False, True])
def test_a_copied_final_outcome(binary):
    table = TABLE.assign(y=TABLE["id"] % 2 if binary else TABLE["id"] / 2)
    table.loc[2, "y"] = 1
    with pytest.raises(deepinc.InputError, match="final_outcome=true"):
        read(table)
    panel = read(table, final_outcome=True).panel
    np.testing.assert_array_equal(panel.outcome[0], [np.nan, np.nan, 1])
    assert read(table, final_outcome=False).panel.recorded[:, 0].all()


def test_skips():
    kept, ended = read(edited(1, y=None)), read(edited(1, y=None), skips="end")
    assert (kept.panel.length[0], ended.panel.length[0]) == (3, 2)
    assert warned(kept, "skips=end")
    assert warned(ended, "skips=keep")


@pytest.mark.parametrize("table", [TABLE.drop(1), edited(1, a=None)])
def test_a_gap_ends_follow_up(table):
    study = read(table)
    assert study.panel.length[0] == 1
    assert study.counts()["cut"].tolist() == [1, 0, 0]
    assert warned(study, "missed a visit or a treatment")
    with pytest.raises(
        deepinc.InputError, match="Subject '0' has no row or no treatment at time 2"
    ):
        read(table, gaps="refuse")


def test_late_entry():
    study = read(TABLE.drop([0, 3]))
    assert study.panel.n == 18
    assert warned(study, "2 subjects were absent at the first time")
    own = read(TABLE.drop([0, 3]), clock="entry").panel
    np.testing.assert_array_equal(own.outcome[0], [*TABLE["y"][1:3], np.nan])


def events():
    return TABLE.assign(y=((TABLE["id"] < 6) & (TABLE["time"] >= 1 + TABLE["id"] % 3)).astype(int))


def test_rows_that_stop_at_an_event_are_no_dropout():
    carried = events()
    stopping = carried[carried.groupby("id")["y"].cumsum() <= 1]
    study = read(stopping)
    assert study.panel.kind == "risk"
    assert study.counts()["end"].tolist() == [2, 2, 2]
    assert not study.counts()["leave_after_outcome"].any()
    assert_same_panel(study.panel, read(carried).panel)
    assert_same_panel(study.panel, read(stopping, ended="y").panel)


def test_a_competing_event_keeps_the_outcome_at_0():
    table = events().assign(died=lambda t: (t.index == 30).astype(int))
    panel = read(table.assign(y=table["y"].mask(table["died"] == 1)), ended="died").panel
    np.testing.assert_array_equal(panel.carried_outcome[list(panel.ids).index("10")], [0, 0, 0])


def test_the_account_lists_unused_columns_and_warns_of_no_adjustment():
    with pytest.warns(deepinc.DeepincWarning, match="nothing is adjusted for"):
        assert "Unused: x" in str(read(TABLE, covariates=[]))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"time": "tme"}, "Did you mean 'time'?"),
        (TABLE, {"id": None}, "Name the column for id"),
        (edited(1, time=1), {}, "Subject '0' has more than one row at time 1"),
        (edited(4, a=2), {}, "3 values ('0', '1', '2'): '2' in row 5"),
        (TABLE, {"treated": "yes"}, "not in column 'a'"),
        (edited(4, x="<5"), {}, "has text: '<5' in row 5"),
        (TABLE.assign(x=TABLE["x"].astype(str) + " kg"), {}, "should hold numbers"),
        (
            TABLE.assign(y=TABLE["y"].where((TABLE["time"] == 3) | (TABLE.index == 1))).drop(2),
            {},
            "last row",
        ),
        (edited(4, y=np.inf), {}, "infinite value"),
        (edited(4, x="-Inf"), {}, "infinite value"),
        (edited(4, id=None), {}, "without a value"),
        (
            TABLE,
            {"covariates": [], "baseline": ["x"]},
            "should not change within a subject, but subject '0'",
        ),
        (TABLE, {"covariates": ["x", "y"]}, "'y' is the outcome column"),
        (TABLE.assign(time=["K", "1", "2"] * 20), {}, "time_order"),
        (
            TABLE.assign(time=["03/01/2020", "02/02/2020", "01/03/2020"] * 20),
            {},
            "day first or month first",
        ),
        (TABLE.assign(w=-1), {"weights": "w"}, "missing or negative"),
        (TABLE.assign(e=1, y=TABLE["y"].shift()), {"ended": "e"}, "terminal event but no outcome"),
        (TABLE, {"deltas": [-1]}, "cannot be -1"),
        (TABLE, {"deltas": [np.nan]}, "cannot be nan"),
        (TABLE, {"folds": 15}, "20 subjects are too few"),
        (TABLE, {"horizons": [9]}, "not a time in the table"),
        (TABLE, {"window": [3, 1]}, "window must be"),
        (TABLE, {"by": "x"}, "by must name a baseline column"),
        (TABLE, {"only": "x"}, "must be 0/1"),
        (TABLE, {"level": 95}, "level must be a number from 0.5"),
        (TABLE, {"encoder": "lsmt"}, "Did you mean 'lstm'?"),
        (TABLE, {"fold": 3}, "Did you mean 'folds'?"),
        (TABLE, {"trainer": {"epochs": 3}}, "Did you mean 'max_epochs'?"),
    ],
)
def test_bad_input_is_refused(table, options, message):
    with pytest.raises(ValueError, match=re.escape(message)) as caught:
        deepinc.fit(table, **ROLES | options)
    assert caught.type is deepinc.InputError


def survival():
    return simulate("survival", 300, steps=4)[0].set_axis(
        ["id", "time", "f", "x", "a", "y", "e"], axis=1
    )


@pytest.mark.parametrize(
    ("recode", "options", "message"),
    [
        (lambda t: t.assign(y=t["y"] + 1), {}, "Rows stop when 'y' is 2"),
        (lambda t: t.assign(y=1 - t["y"]), {}, "Rows stop when 'y' is 0"),
        (
            lambda t: t.assign(y=t["y"].map({0: "Alive", 1: "Dead"})),
            {},
            "are the event with event=",
        ),
        (lambda t: t.assign(a=t["a"].mask(t["y"] == 1)), {}, "on a row without a treatment"),
        (
            lambda t: t.assign(**{k: t[k].mask(t["e"] > t["y"]) for k in "axy"}, e=t["e"]),
            {"ended": "e"},
            "without a treatment",
        ),
        (
            lambda t: t.assign(
                y=t["y"].mask((t["time"] == 1) & (t["id"] == t["id"].iloc[-1]), 1),
                e=t["e"] > t["y"],
            ),
            {"ended": "e"},
            "but not for subject",
        ),
        (lambda t: t.assign(x="2020-01-" + (10 + t["id"] % 9).astype(str)), {}, "holds dates"),
    ],
)
def test_codings_that_would_mislead_are_refused(recode, options, message):
    with pytest.raises(deepinc.InputError, match=message):
        read(recode(survival()), **options)


def test_a_status_code_gets_a_warning():
    table = survival().assign(y=lambda t: t["y"] + 2 * (t["e"] > t["y"]))
    assert warned(read(table, ended="e"), "mean of those codes")


def test_a_blank_before_a_later_record_is_no_event():
    table = survival()
    blank = (
        table["time"] < table.dropna().groupby("id")["time"].transform("max").reindex(table.index)
    ) & (table.index % 2 == 0)
    assert_same_panel(
        read(table, ended="e").panel, read(table.assign(y=table["y"].mask(blank)), ended="e").panel
    )


def test_a_closing_visit_is_not_passed_over():
    table = TABLE.assign(**{name: TABLE[name].where(TABLE["time"] < 3) for name in "ax"})
    with pytest.raises(deepinc.InputError, match="closing visit"):
        read(table, final_outcome=True)


def test_a_missing_code_matches_in_any_spelling():
    table = TABLE.assign(a=(TABLE["a"] + 1.0).mask(TABLE.index == 1, -99).astype(str))
    assert read(table, treated=2, missing=[-99]).panel.length[0] == 1
