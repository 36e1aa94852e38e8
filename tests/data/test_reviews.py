"""What only the user can settle gets a message, and its remedy ends it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import deepinc

from helpers import LINEAR, ROLES, assert_same_panel, balanced, read, said

SPELLS = {"time": None, "start": "start", "stop": "stop", "every": 1}


@pytest.fixture(scope="module")
def persistent():
    """A tenth change treatment at each step."""
    table, rng = balanced(400, 4), np.random.default_rng(1)
    flips = pd.Series(rng.random(len(table)) < 0.1)
    return table.assign(a=flips.groupby(table["id"]).cumsum() % 2)


@pytest.mark.parametrize(
    "column",
    [
        lambda t: t["a"] * (20 + t["id"] % 3),
        lambda t: t["x"].where(t["a"] == 1),
        lambda t: t.groupby("id")["a"].cumsum(),
        lambda t: (2 * t["a"] + t["id"] % 2).map(dict(enumerate(["diet", "none", "pill", "jab"]))),
    ],
)
def test_a_covariate_that_gives_away_the_treatment(persistent, column):
    table = persistent.assign(c=column)
    audit = read(table, covariates=["x", "c"]).audit
    assert audit.found("foretold")
    assert ["'c' all but gives away 'a'" in text for text in audit.warnings] == [True]
    lagged = table.assign(c=table.groupby("id")["c"].shift())
    assert "gives away" not in said(lagged, covariates=["x", "c"])


def test_columns_that_give_away_the_treatment_together_or_ahead_of_time(persistent):
    odd = persistent["id"] % 2
    table = persistent.assign(p=persistent["a"] * odd * 10, q=persistent["a"] * (1 - odd) * 5)
    assert "'p' with 'q' all but gives away" in said(table, covariates=["x", "p", "q"])
    table = persistent.assign(ever=persistent.groupby("id")["a"].transform("max"))
    assert "'ever' tells exactly who will start" in said(table, baseline=["ever"])
    assert said(table.assign(arm=table["ever"] | odd), baseline=["arm"]) == ""


def test_copies_that_no_column_names():
    table = balanced(100)
    stack = pd.concat([table.assign(id=table["id"] + 100 * k, u=table["id"]) for k in range(3)])
    assert "67% of the subjects have the very outcomes of another" in said(stack)
    assert said(stack, cluster="u") == ""
    assert said(balanced(300).assign(y=lambda t: t["y"].round())) == ""


def test_only_must_not_know_its_rows_treatment(persistent):
    table = persistent.assign(c=persistent["a"] * (persistent["id"] % 2))
    assert "On the rows that 'c' marks, 'a' is certain" in said(table, only="c")
    assert said(table.assign(c=table.groupby("id")["c"].shift(fill_value=0)), only="c") == ""


def survival(n=200):
    time = np.random.default_rng(0).exponential(8, n)
    return balanced(n, 1).assign(start=0, stop=time.clip(max=5), y=(time < 5) * 1)


@pytest.mark.parametrize("name", ["CNSR", "os_censored", "pfs_cens", "flag"])
def test_a_mark_of_censoring_given_as_the_event(name):
    table = survival().assign(**{name: lambda t: 1 - t["y"]})
    assert "event=[0]" in said(table, **SPELLS, outcome=name)
    assert said(table, **SPELLS, outcome=name, event=0) == ""
    assert_same_panel(
        read(table, **SPELLS, outcome=name, event=0).panel, read(table, **SPELLS).panel
    )


@pytest.mark.parametrize("order", [["time", "id"], ["id", "gap"]])
def test_lengths_given_as_stops(order):
    table = balanced(40, 4).assign(
        gap=lambda t: t["x"].abs() + t["time"] / 1000, y=lambda t: t["time"] < 4
    )
    table = table.assign(stop=table.groupby("id")["gap"].cumsum())
    options = SPELLS | {"start": None, "event": 1, "count_events": True}
    assert "lengths" in said(table.sort_values(order), **options | {"stop": "gap"})
    assert "lengths" not in said(table.sort_values(["time", "id"]), **options)


def test_counts_and_deaths_among_counted_events():
    table = balanced(100, 5).assign(
        y=lambda t: np.random.default_rng(0).poisson(0.8, len(t)).clip(max=3)
    )
    assert "without event=" in said(table, event=[1, 2, 3], count_events=True)
    totals = read(table, count_events=True).panel.outcome[:, -1]
    assert totals.sum() == table["y"].sum()
    table = table[(table["y"] == 3).groupby(table["id"]).cumsum() == (table["y"] == 3)]
    assert "give competing=[3] too" in said(table, event=[1, 3], count_events=True)
    assert "competing=[" not in said(table, event=[1, 3], competing=3, count_events=True)


@pytest.mark.parametrize("names", [("patient_id", "k"), ("woman", "trial")])
def test_subjects_who_repeat(names, tmp_path):
    table = balanced(120)
    stack = table.assign(**dict(zip(names, (table["id"] // 3, table["id"] % 3), strict=True)))
    stack.to_csv(tmp_path / "t.csv", index=False)
    assert f"give cluster={names[0]}" in said(tmp_path / "t.csv")
    assert said(stack, cluster=names[0]) == ""
    assert (
        said(table.assign(site_id=table["id"] // 12, trial=table["id"] % 3, pid=table["id"])) == ""
    )


def test_running_counts_that_are_alike_are_no_copies():
    table = balanced(2000, 6).assign(y=np.random.default_rng(0).poisson(0.6, 12_000))
    assert said(table, count_events=True) == ""


def test_late_entry_changes_the_question():
    table = survival().assign(start=lambda t: t["stop"] / 2 * (t["id"] % 2))
    assert all("left truncation" in said(table, **SPELLS, clock=c) for c in ("study", "entry"))
    years = table.assign(start=table["start"] + 2000, stop=table["stop"] + 2000)
    assert "truncation" not in said(years, **SPELLS, clock="entry")


def test_a_database_that_closes():
    table = balanced(600, 4).assign(time=lambda t: t["time"] + t["id"] % 6).query("time < 8")
    assert "close before 33% of the subjects" in said(table, clock="entry")
    study = read(table, clock="entry", calendar=False)
    assert (study.panel.baseline.size, study.audit.warnings) == (0, [])
    rising = np.random.default_rng(0).random(len(table)) < expit(table["time"] - 4)
    table = table.assign(a=rising, y=table["y"] + table["time"])
    assert "predicts both" in said(table, clock="entry", calendar=False)


def test_a_finding_that_falls_back_says_so_first(no_balance_check):
    table = balanced(600).assign(time=lambda t: t["time"] + t["id"] % 6).query("time < 8")
    result = deepinc.fit(table, **ROLES, **LINEAR, clock="entry")
    assert result.summary().startswith(
        "No effect is reliable at step 3, so this falls back to step 2"
    )
    assert "calendar=false lets the others stand in" in " ".join(result.warnings)


@pytest.mark.parametrize("changes", [0.03, 0.12])
def test_treatment_that_was_under_way_at_entry(changes):
    """Where changes are common, only the outcome tells."""
    table, rng = balanced(1000, 4), np.random.default_rng(1)
    level = rng.normal(size=1000)[table["id"]]
    flips = pd.Series(rng.random(len(table)) < changes).groupby(table["id"]).cumsum()
    table = table.assign(a=((level > 0) + flips) % 2, before=level > 0)
    confounded = table.assign(y=rng.normal(level, 0.3))
    assert "window=[2,4]" in said(confounded)
    assert said(confounded, window=[2, 4]) == said(confounded, baseline=["before"]) == ""
    assert bool(said(table.assign(y=rng.normal(table["a"])))) == (changes < 0.1)


def test_earlier_treatments_and_outcomes_have_benchmarks(no_balance_check):
    """The last outcome drives the treatment and the next outcome, and nothing else does."""
    table, rng = balanced(3000, 2), np.random.default_rng(1)
    first = rng.normal(size=3000)
    a = rng.random(3000) < expit(1.5 * first)
    table.loc[0::2, "y"], table.loc[1::2, "y"], table.loc[1::2, "a"] = (
        first,
        rng.normal(first),
        a * 1,
    )
    found = deepinc.fit(table, **ROLES, **LINEAR, window=[2, 2]).benchmarks().set_index("covariate")
    gap = first[a].mean() - first[~a].mean()
    assert found["confounding"]["earlier outcomes"] == pytest.approx(gap, rel=0.1)
    assert abs(found["confounding"]["earlier treatments"]) < 0.05


def test_a_confounder_that_is_often_missing():
    table = balanced()
    assert "missing in 'x' (50%)" in said(table.assign(x=table["x"].mask(table["id"] < 20)))
    assert said(table.assign(x=table["x"].mask(table["time"] == 2))) == ""


@pytest.mark.parametrize(
    "cells", [{"id": "Total"}, {"id": "Grand total", "time": None}, {"id": None}]
)
def test_a_spreadsheets_total_is_left_out(cells):
    table = balanced()
    summed = pd.concat([table, pd.DataFrame([{**table.sum(), **cells}])])
    assert "row 121, hold a spreadsheet's Total" in said(summed)
    assert_same_panel(read(summed).panel, read(table).panel)


@pytest.mark.parametrize("name", ["icd_code", "b"])
def test_codes_given_as_numbers(name):
    table, rng = balanced(1200, 1), np.random.default_rng(0)
    code, chances = table["id"] % 40, rng.random(40)
    table = table.assign(**{name: code}, a=rng.random(1200) < chances[code])
    assert f"categorical=[{name}]" in said(table, baseline=[name])
    assert said(table, baseline=[name], categorical=[name]) == ""
    smooth = table.assign(b=code, a=rng.random(1200) < 0.2 + 0.6 * (code > 20))
    assert said(smooth, baseline=["b"]) == ""


def test_the_preview_shows_covariates():
    table = balanced().assign(x=["u", "v", "w"] * 40)
    text = deepinc.check(table, **ROLES, folds=2).preview
    assert [line.split()[:2] for line in text.splitlines()[-4:]] == [
        ["time", "x"],
        *map(list, ["1u", "2v", "3w"]),
    ]


def test_check_says_what_to_do_about_deaths():
    table = balanced().drop([2, 5]).assign(died=0)
    assert "If 'died' marks deaths" in str(deepinc.check(table, **ROLES))
    assert "dropout" not in str(deepinc.check(balanced().assign(died=0), **ROLES))


def test_ids_of_64_bits_do_not_overflow_in_the_search_for_a_total():
    table = balanced()
    large, small = (read(table.assign(id=table["id"] + first)) for first in (4 * 10**18, 400))
    assert_same_panel(large.panel, small.panel, ["ids"])


def test_prevalent_use_is_named_in_a_study_of_one_divided_step():
    rng, n = np.random.default_rng(0), 600
    first = pd.DataFrame({"id": range(n), "a": rng.random(n) < 0.5, "start": 0.0, "stop": 0.4})
    switches = rng.random(n) < np.where(first["a"], 0.3, 0.02)
    second = first.assign(start=0.4, stop=0.7)
    third = first.assign(a=first["a"] ^ switches, start=0.7, stop=1.0)
    table = pd.concat([first, second, third]).assign(x=lambda t: rng.normal(size=len(t)))
    table["y"] = (table["stop"] == 1) & (rng.random(len(table)) < 0.2)
    assert "Keep only new users" in said(table, **SPELLS)
