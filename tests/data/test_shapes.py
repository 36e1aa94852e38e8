"""Properties: how a study is laid out does not change its panel."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import deepinc

from helpers import assert_same_panel, balanced, read

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@st.composite
def studies(draw):
    """A table padded with empty rows, which has both kinds of leaving and missing covariates."""
    n, steps = draw(st.integers(12, 25)), draw(st.integers(1, 5))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    table = balanced(n, steps, rng.integers(10**6)).astype({"a": float})
    last = np.append([steps, steps], rng.integers(1, steps + 1, n - 2))[table["id"]]
    table.loc[rng.random(len(table)) < 0.1, "x"] = np.nan
    table.loc[(table["time"] == last) & (table["id"] % 3 == 2), "y"] = np.nan
    table.loc[table["time"] > last, ["x", "a", "y"]] = np.nan
    return table.assign(gone=((table["time"] >= last) & (last < steps)).astype(int))


@seeded
@given(studies(), st.integers(0, 99))
def test_row_order(table, seed):
    assert_same_panel(read(table).panel, read(table.sample(frac=1, random_state=seed)).panel)


@seeded
@given(studies(), st.permutations(range(25)))
def test_id_labels(table, names):
    one = read(table).panel
    other = read(table.assign(id=[f"p {names[i]}" for i in table["id"]])).panel
    order = [list(other.ids).index(f"p {names[int(i)]}") for i in one.ids]
    assert_same_panel(one, other.take(np.array(order)), but=("ids", "cluster"))


@seeded
@given(studies(), st.sampled_from(["_", ".", ""]))
def test_long_against_wide(table, joint):
    wide = table.pivot(index="id", columns="time")
    wide.columns = [f"{name}{joint}{time}" for name, time in wide.columns]
    assert_same_panel(read(table).panel, read(wide, wide=True, time=None, censored="gone").panel)


@seeded
@given(studies())
def test_the_three_ways_of_marking_dropout(table):
    absent = read(table.dropna(subset="a")).panel
    assert_same_panel(absent, read(table).panel)
    filler = table["a"].isna()
    carried = table.copy()
    carried.loc[filler, ["x", "a", "y"]] = [0.5, 1.0, 0.25]
    assert_same_panel(absent, read(carried, censored="gone").panel)
    assert_same_panel(absent, read(carried.assign(seen=1 - table["gone"]), observed="seen").panel)


@st.composite
def cohorts(draw):
    """A tidy table of events (status 1) and competing events (2), with both kinds of leaving."""
    n, steps = draw(st.integers(12, 25)), draw(st.integers(2, 6))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    table = balanced(n, steps).assign(y=0.0)
    for name in "xa":  # they change now and then, so that a spell may span several steps
        table[name] = (rng.random(len(table)) < 0.3).cumsum() % 2
    last = np.append([steps, steps - 1, steps], rng.integers(1, steps + 1, n - 3))[table["id"]]
    fate = np.append([0, 1, 2], rng.choice([0, 1, 2, np.nan], n - 3))[table["id"]]
    return table.assign(y=np.where(table["time"] == last, fate, 0))[table["time"] <= last]


EVENTS = {"event": [1], "competing": [2]}


def as_spells(table, days):
    """Those who leave before an outcome are lost early in its step."""
    table = table.assign(start=days * (table["time"] - 1), stop=days * table["time"])
    table["stop"] -= days * np.where(table["y"].isna(), 0.75, 0.25 * (table["y"] > 0))
    spell = table[["id", "x", "a"]].diff().ne(0).any(axis=1).cumsum()
    kept = dict.fromkeys(["id", "start", "x", "a"], "first") | {"stop": "last", "y": "last"}
    return table.fillna(0).groupby(spell).agg(kept)


@seeded
@given(
    cohorts(), st.sampled_from([28, 1, 1 / 12]), st.sampled_from(["plain", "stop", "fate", "dates"])
)
def test_steps_against_spells(table, days, form):
    spells = as_spells(table, days).round(4)
    options = EVENTS | {"time": None, "start": "start", "stop": "stop", "every": days}
    if form == "stop":
        options["start"] = None
    elif form == "fate":
        spells[["stop", "y"]] = spells.groupby("id")[["stop", "y"]].transform("last")
    elif form == "dates":
        for name in ("start", "stop"):
            elapsed = pd.to_timedelta(as_spells(table, 28)[name], "D")
            spells[name] = pd.Timestamp("2020-02-01") + elapsed
        options["every"] = "4w"
    shuffled = spells.sample(frac=1, random_state=0)
    assert_same_panel(read(table, **EVENTS).panel, read(shuffled, **options).panel, but=["times"])


@seeded
@given(cohorts(), st.booleans(), st.booleans())
def test_events_long_against_wide(table, carried, numbered_higher):
    wide = table.pivot(index="id", columns="time")
    if carried:
        wide["y"] = wide["y"].fillna(wide["y"].where(wide["y"] > 0).ffill(axis=1))
    wide.columns = [f"{name}{t - (numbered_higher and name != 'y')}" for name, t in wide.columns]
    other = read(wide, wide=True, time=None, **EVENTS).panel
    assert_same_panel(read(table, **EVENTS).panel, other)


@seeded
@given(studies(), st.integers(0, 99))
def test_steps_against_peoples_own_dates(table, seed):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 900, 25)[table["id"]]
    days = (
        entry + 30 * (table["time"] - 1) + rng.integers(-14, 15, len(table)) * (table["time"] > 1)
    )
    dated = table.assign(time=(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).astype(str))
    one, other = read(table).panel, read(dated, every="30d", clock="entry").panel
    assert_same_panel(one, other, but=["times", "baseline", "covariates"])
    np.testing.assert_array_equal(one.covariates[..., 0], other.covariates[..., 0])
    if one.steps > 1:
        gaps = days.groupby(table["id"]).diff().where(table["a"].notna())
        by_id = gaps.to_numpy().reshape(-1, one.steps)[one.ids.astype(int)]
        np.testing.assert_array_equal(other.covariates[..., 1], by_id)
    assert other.times == tuple(30 * (time - 1) for time in one.times)
    assert (
        np.ptp(other.baseline[:, 0] - pd.Series(entry).groupby(table["id"].astype(str)).first())
        == 0
    )


def lmtp_style():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(20, 4)), columns=["W", "L_1", "L_2", "Y"])
    wide = wide.assign(
        A_1=[0, 1] * 10, A_2=[1.0, 1, 0, 0] * 5, C_1=[0] + [1] * 19, C_2=[0, 0] + [1] * 18
    )
    wide.loc[0, ["L_2", "A_2", "Y"]] = wide.loc[1, "Y"] = np.nan
    roles = {"wide": True, "treatment": "A", "outcome": "Y", "covariates": ["L"], "baseline": ["W"]}
    return wide, roles


def test_a_wide_table_without_ids_and_with_one_outcome():
    wide, roles = lmtp_style()
    study = deepinc.check(wide, **roles, observed="C")
    assert study.panel.final_only
    assert study.counts()["leave_before_outcome"].tolist() == [1, 1]
    assert study.counts()["outcome_recorded"].tolist() == [0, 18]


def test_a_mark_read_the_wrong_way_round_is_refused():
    wide, roles = lmtp_style()
    with pytest.raises(deepinc.InputError, match="name it as observed="):
        deepinc.check(wide, **roles, censored="C")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["L_1", "L_2"]}, "are stubs"),
        ({"baseline": ["L_2"]}, "after the first time"),
        ({"outcome": "Z_1"}, "before the last treatment"),
    ],
)
def test_a_wide_column_of_one_time_cannot_leak_the_future(options, message):
    wide, roles = lmtp_style()
    with pytest.raises(deepinc.InputError, match=message):
        deepinc.check(wide.assign(Z_1=1.0, Z_2=2.0), **roles | options)


def test_wide_columns_whose_times_do_not_line_up_are_refused():
    wide, roles = lmtp_style()
    with pytest.raises(deepinc.InputError, match="'L_0' has no treatment at its time"):
        deepinc.check(wide.assign(L_0=1.0), **roles)


def test_a_wide_covariate_that_stops_one_short_is_questioned():
    wide, roles = lmtp_style()
    with pytest.warns(deepinc.DeepincWarning, match="There is no 'L_2', so the numbers may not"):
        deepinc.check(wide.drop(columns="L_2"), **roles)


def test_one_treatment_column_with_marks_and_outcomes_numbered_as_in_lmtp():
    fates = {"C.0": [1, 1, 0, 1], "Y.1": [1, 0, None, 0], "C.1": [None, 0, 0, 1]}
    fates = {"Y.0": [0] * 4, **fates, "Y.2": [1, None, None, 1], "trt": [1, 0, 1, 1]}
    wide = pd.concat([pd.DataFrame(fates)] * 3, ignore_index=True)
    panel = deepinc.check(wide, wide=True, treatment="trt", outcome="Y", observed="C").panel
    first = panel.take(np.array([list(panel.ids).index(i) for i in "1234"]))
    assert (panel.kind, panel.times) == ("risk", (1, 2))
    np.testing.assert_array_equal(
        first.carried_outcome, [[1, 1], [0, np.nan], [np.nan] * 2, [0, 1]]
    )
    assert first.length.tolist() == [1, 2, 1, 2]


def test_one_treatment_column_does_not_keep_a_leaver_in_the_study():
    table = balanced(40).assign(a=lambda t: t["id"] % 2).query("id % 5 > 0 or time == 1")
    wide = table.pivot(index=["id", "a"], columns="time", values=["x", "y"])
    wide.columns = [f"v{time}.{name}" for name, time in wide.columns]
    options = {"wide": True, "time": None, "outcome": "v.y", "covariates": ["v.x"]}
    assert_same_panel(read(table).panel, read(wide, **options).panel)
