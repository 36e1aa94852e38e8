"""The cutter: what a grid loses, how it is refined, and where every value and event goes."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

import deepinc
from deepinc.data import limits
from deepinc.data.build import read_study
from deepinc.data.layout import Layout
from deepinc.report.diagnostics import follow_up

from helpers import LINEAR, ROLES, assert_same_panel, balanced, errors_in_se

SPELLS = ROLES | {"time": None, "start": "start", "stop": "stop"}
EVENTS = SPELLS | {"event": 1, "competing": 2}


def cut(table, **options):
    return read_study(table, Layout(**ROLES | options))


def random_spells(seed, n=40):
    """Rows change on any day. x is the day on which its row starts, so it dates itself."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        days = np.unique([0, *rng.integers(1, 130, rng.integers(1, 9))])
        y = np.append(rng.random(len(days) - 2) < 0.3, rng.choice(3))
        a = (rng.random(len(y)) < 0.5) * 1
        rows += zip([i] * len(y), days[:-1], days[1:], a, y, strict=True)
    return pd.DataFrame(rows, columns=["id", "start", "stop", "a", "y"]).assign(
        x=lambda t: t["start"]
    )


def subjects(table, panel):
    return ((list(panel.ids).index(str(i)), rows) for i, rows in table.groupby("id"))


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_events_keep_their_times_and_no_history_sees_past_its_decision(seed, refine):
    table = random_spells(seed)
    options = EVENTS | {"every": 30, "until": 120, "refine": refine}
    study = cut(table.sample(frac=1, random_state=0), **options, count_events=True)
    panel, first = study.panel, cut(table, **options).panel
    assert (panel.parts > 1) == refine
    ends = 30 * np.arange(1, panel.steps + 1) / panel.parts
    counted = 0  # but for those in a step that their subject leaves in its first half
    for i, rows in subjects(table, panel):
        events = rows["stop"][rows["y"] == 1].to_numpy()
        so_far, known = (events <= ends[:, None]).sum(1), panel.observed[i]
        np.testing.assert_array_equal(panel.carried_outcome[i, known], so_far[known])
        counted += so_far[known].max(initial=0)
        if len(events) and events[0] <= 120:
            assert first.length[i] == np.ceil(events[0] * first.parts / 30 - 1e-9)
        began = rows["start"].where(rows["a"].diff() != 0).ffill().to_numpy()
        holding = np.searchsorted(rows["start"], np.append(0, ends)[: panel.length[i]] + 1e-9) - 1
        a = rows["a"].to_numpy()[holding]
        decided = np.where(np.diff(a, prepend=a[0]) != 0, began[holding], rows["x"].iloc[holding])
        np.testing.assert_array_equal(panel.treatment[i, : len(a)], a)
        np.testing.assert_array_equal(panel.covariates[i, : len(a), 0], decided)
    fates = study.values().set_index("values of")
    assert fates["recorded"].tolist() == [len(table), (table["y"] == 1).sum()]
    assert fates["used"]["x"] == sum(
        len(np.unique(x[p])) for x, p in zip(panel.covariates[..., 0], panel.present, strict=True)
    )
    assert fates["used"]["y"] == counted


def test_the_loss_is_that_of_a_count_day_by_day():
    table, shares = random_spells(5, 200), {}
    cutting = cut(
        table, **EVENTS, count_events=True, every=30, until=120, refine=False
    ).audit.cutting
    days = table.loc[table.index.repeat(table["stop"] - table["start"])].reset_index(drop=True)
    days = days.assign(day=days.groupby("id").cumcount()).query("day < 120")
    step = days.groupby(["id", days["day"] // 30])
    wrong, event = (
        days["a"] != step["a"].transform("first"),
        days.eval("y == 1 and day + 1 == stop"),
    )
    shares["treated time"] = wrong.sum() / min(days["a"].sum(), (1 - days["a"]).sum())
    shares["events"] = wrong[event].mean()
    course = days.groupby(days[["id", "a"]].diff().ne(0).any(axis=1).cumsum())
    runs = course.agg(
        id=("id", "first"), day=("day", "first"), seen=("day", lambda d: (d % 30 == 0).any())
    )
    shares["courses"] = (~runs["seen"] & runs["id"].duplicated(keep="last")).sum() / (
        runs["day"] > 0
    ).sum()
    found = {what: 1 - right for what, _, right, _ in cutting.placed}
    assert {what: found[what] for what in shares} == pytest.approx(shares)
    assert cutting.exposure == [
        (name, pytest.approx((days["a"] == a).sum()), (event & (days["a"] == a)).sum())
        for a, name in enumerate(["untreated", "treated"])
    ]


def monthly(n=300, months=12, seed=0):
    """A marker is taken each month, and may start a drug, which lowers it."""
    rng, frames = np.random.default_rng(seed), []
    level, a, here = rng.normal(size=n), np.zeros(n, bool), np.ones(n, bool)
    for s in range(months):
        level = 0.9 * level + 0.4 * rng.normal(size=n)
        x = level - 1.2 * a
        a = a | (rng.random(n) < expit(-2.5 + x))
        y = rng.random(n) < expit(-3.5 + x)
        frames.append(pd.DataFrame({"id": range(n), "time": s, "x": x, "a": a, "y": y * 1})[here])
        here = here & ~y
    return pd.concat(frames).assign(start=lambda t: 30 * t["time"], stop=lambda t: t["start"] + 30)


@pytest.mark.parametrize("dated", [False, True])
def test_quarters_are_divided_into_the_months_on_which_treatment_changes(dated):
    table, every = monthly(), "3mo" if dated else 90
    if dated:
        firsts = pd.date_range("2020-01-01", periods=13, freq="MS")
        table = table.assign(start=firsts[table["time"]], stop=firsts[table["time"] + 1])
    study = cut(table, **SPELLS, every=every)
    assert_same_panel(study.panel, cut(table).panel, but=["times"])
    assert study.counts()["time"].tolist() == [k * (3 if dated else 90) for k in (1, 2, 3, 4)]
    assert study.counts()["end"].sum() == table["y"].sum()
    assert re.search(r"3 parts of (30|1mo), the grid on which treatment changes", str(study))
    assert study.placed()["as used"].eq("100.0%").all()
    assert study.audit.warnings == []


def test_a_question_is_asked_and_reported_in_the_steps_as_given(tmp_path, no_balance_check):
    table, options = monthly(), SPELLS | LINEAR | {"deltas": [2], "memory": 1}
    result = deepinc.fit(table, **options, every=90, window=[180, 270], folder=tmp_path)
    assert result.tidy()["time"].tolist() == [90, 180, 270, 360]
    assert result._record.grid.window == (3, 8)
    loaded = deepinc.load(tmp_path)._record
    assert (loaded.grid.memory, loaded.study.overview()) == (3, result._record.study.overview())
    assert len(follow_up(Figure().subplots(), loaded).lines[0].get_xdata()) == 4
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("3 parts of 30", "placed rightly", "replaced"))


def test_steps_that_stay_too_coarse_give_no_reliable_effect(no_balance_check):
    result = deepinc.fit(monthly(), **SPELLS, **LINEAR, every=180, refine=False)
    last = result.diagnostics().tail(3)
    assert last["reliable"].tolist() == [False, True, False]
    assert "too coarse" in last["reason"].iloc[0]


def test_steps_at_which_nobody_may_change_are_not_learned():
    table = monthly(900).query("time in [0, 1, 3, 4, 6, 7]")
    table = table.assign(stop=table["stop"] + 30 * (table["time"] % 3 == 1))
    panel = cut(table, **SPELLS, every=90, until=270).panel
    assert panel.still == (2, 5, 8)
    assert panel.settled[panel.present[:, 2], 2].all()


@pytest.mark.parametrize("limit", ["STEPS", "REFINED", None])
def test_a_loss_that_remains_is_said_with_a_remedy_that_removes_it(limit, monkeypatch):
    table, options = monthly(), SPELLS | {"every": 90, "refine": bool(limit)}
    monkeypatch.setattr(limits, limit or "STEPS", {"STEPS": 8, "REFINED": 2400, None: 99}[limit])
    audit = cut(table, **options).audit
    assert audit.found("coarse")
    setting, value = re.search(r"(until|every)=(\d+)", audit.warnings[0]).groups()
    assert not cut(table, **options | {setting: int(value)}).audit.found("coarse")
    if limit == "REFINED":
        fitting = int(re.search(r"sample of (\d+)", audit.warnings[0])[1])
        assert not cut(table[table["id"] < fitting], **options).audit.found("coarse")


def flares(n=400, starts=lambda over: over + 2):
    """The drug follows a flare of four days, which no monthly snapshot need see."""
    rng = np.random.default_rng(0)
    began = rng.integers(1, 200, n)
    days = np.c_[np.zeros(n, int), began, began + 4, starts(began + 4), np.full(n, 240)]
    rows = [
        (i, days[i, k], days[i, k + 1], k == 1, k == 3 and i % 2, k == 3 and i % 5 == 0)
        for i in range(n)
        for k in range(4)
    ]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "x", "a", "y"]).astype(int)


@pytest.mark.parametrize("starts", [lambda over: over + 2, lambda over: over // 30 * 30 + 30])
def test_a_flare_that_is_over_before_the_drug_starts_reaches_the_history(starts):
    panel = cut(flares(starts=starts), **SPELLS, every=30).panel
    seen = np.maximum.accumulate(np.nan_to_num(panel.covariates).max(2), axis=1)
    assert seen[panel.treatment].all()


def test_the_proposed_step_passes_and_a_dose_is_not_proposed():
    table = (
        flares().rename(columns={"a": "drug", "y": "status"}).assign(mg=lambda t: 20 * t["drug"])
    )
    data = deepinc.check(table).data
    del data["path"]
    study = cut(table, **data | {"time": None})
    assert (study.panel.parts, study.audit.found("coarse"), data["covariates"]) == (1, [], ["x"])


def test_the_natural_course_is_aalen_johansen_on_the_exact_times(no_balance_check):
    rng, n = np.random.default_rng(0), 1000
    begins, lost, other = rng.exponential([[80], [250], [400]], (3, n))
    begins, event = 5 * np.ceil(begins / 5), rng.exponential(200, n)
    event = np.where(event > begins, begins + rng.exponential(60, n), event)
    end, fate = np.min([lost, event, other], 0), np.argmin([lost, event, other], 0)
    before = {"start": 0.0, "stop": np.minimum(begins, end), "a": 0, "y": fate * (end < begins)}
    after = pd.DataFrame({"start": begins, "stop": end, "a": 1, "y": fate})[begins < end]
    table = pd.concat([pd.DataFrame(before), after]).reset_index(names="id")
    options = EVENTS | LINEAR | {"covariates": [], "deltas": [1], "every": 40, "until": 80}
    result = deepinc.fit(table, **options)
    order, at_risk = np.argsort(end), np.arange(n, 0, -1)
    alive = np.append(1, np.cumprod(1 - (fate[order] > 0) / at_risk)[:-1])
    exact = [(alive * (fate[order] == 1) / at_risk)[end[order] <= day].sum() for day in (40, 80)]
    assert result._record.panel.parts > 1
    assert np.abs(errors_in_se(result.tidy(), exact)).max() < 0.25


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"every": 90},
        {"every": 90, "clock": "entry"},
        {"clock": "visit"},
        {"time": None, "start": "time", "stop": "end", "every": 90},
    ],
)
def test_a_test_on_a_row_of_its_own_reaches_the_next_visit(options):
    table = balanced(30).assign(time=lambda t: 90 * t["time"] - 90, end=270, b=lambda t: t["id"])
    table = table.assign(y=table["id"] % 2) if "stop" in options else table
    tests = table[["id", "x", "end", "b"]].assign(time=table["time"] - np.resize([0, 3, 60, 3], 90))
    stale = tests.assign(time=tests["time"] - 1, x=0.5)
    apart = pd.concat([table.assign(x=np.nan, b=np.nan), tests, stale])
    study = cut(apart, **options, baseline=["b"])
    assert_same_panel(study.panel, cut(table, **options, baseline=["b"]).panel)
    assert study.audit.cutting.values[0] == ("x", 90, 90, 0)
    assert study.audit.warnings == []


def test_the_visit_that_does_not_count_is_history_for_the_next():
    table = balanced(30).assign(time=lambda t: 10 * t["time"] - 10)
    extra = balanced(30, 1, seed=1).assign(time=13)
    panel = cut(
        pd.concat([table.assign(x=table["x"].mask(table["time"] == 20)), extra]), every=10
    ).panel
    expected = extra.set_index("id").loc[panel.ids.astype(int)].assign(gap=7)[["x", "a", "y"]]
    np.testing.assert_array_equal(panel.covariates[:, 2, [0, -2, -1]], expected)
    assert np.isnan(panel.covariates[:, :2, -2:]).all()


@pytest.mark.parametrize("shape", [{}, SPELLS | {"every": 1}, SPELLS | {"every": 1, "stop": "end"}])
def test_merged_levels_and_states_reach_the_next_step_and_not_their_own(shape):
    table, rng = balanced(60, 4), np.random.default_rng(0)
    table = table.assign(start=table["time"] - 1, stop=table["time"], end=4)
    table["a"] = rng.choice(["none", "old", "new"], len(table), p=[0.5, 0.2, 0.3])
    table["y"] = rng.choice(["stable", "worse"], len(table), p=[0.7, 0.3])
    table.loc[table.eval("time == 4 and id < 9"), "y"] = "dead"
    panel = cut(table, **shape | {"treated": "new", "event": "dead"}).panel
    for j, marks in ((1, table["a"] == "old"), (2, table["y"] == "worse")):
        before = marks.groupby(table["id"]).shift(fill_value=False).to_numpy().reshape(60, 4)
        np.testing.assert_array_equal(panel.covariates[..., j], before[panel.ids.astype(int)])


def test_a_death_may_have_a_row_of_its_own_beside_the_visits():
    table = balanced(30).assign(y=lambda t: (t["y"] > 0.5) * 1).query("id > 9 or time < 3")
    deaths = table.query("id < 10 and time == 2")
    options = {"event": 1, "count_events": True}
    study = cut(pd.concat([deaths.assign(y=2, x=np.nan), table]), **options, competing=2)
    marked = cut(table.assign(e=table.index.isin(deaths.index)), **options, ended="e")
    assert_same_panel(study.panel, marked.panel)
    assert study.audit.warnings == []


def test_a_final_status_on_every_visit_is_no_state():
    table = balanced(60).assign(start=lambda t: t["time"] - 1, stop=3, y=lambda t: t["id"] % 3)
    assert cut(table, **SPELLS, every=1, event=2).panel.covariate_names == ("'x'",)


def test_what_preceded_time_zero_joins_the_baseline():
    table = balanced(30).assign(start=lambda t: t["time"] - 2, stop=lambda t: t["time"] - 1)
    first = table.query("time == 1").set_index("id")
    spells = cut(table.assign(y=table.eval("time == 3 and id < 9")), **SPELLS, every=1).panel
    np.testing.assert_array_equal(spells.baseline[:, 0], first["a"][spells.ids.astype(int)])
    visits = cut(table.assign(a=table["a"].mask(table["time"] == 1)), clock="entry").panel
    np.testing.assert_array_equal(visits.baseline[:, 0], first["y"][visits.ids.astype(int)])
