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
