"""A table that would mislead gets a message, and following it gives the right panel."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import deepinc

from helpers import (
    LINEAR,
    QUICK,
    ROLES,
    assert_same_panel,
    balanced,
    errors_in_se,
    read,
    said,
    simulate,
)


def statuses(competing):
    """Rows to the end of the study, with the status on its own row only; and the tidy panel."""
    table, rng = balanced(300, 6), np.random.default_rng(0)
    table["y"] = rng.choice(3, len(table), p=[0.92 - competing, 0.08, competing])
    over = (table["y"] > 0).groupby(table["id"]).cumsum() - (table["y"] > 0) > 0
    tidy = table[~over].assign(e=lambda t: t["y"] > 0, y=lambda t: t["y"] == 1)
    return table.assign(y=table["y"].mask(over, 0), over=over), read(tidy, ended="e").panel


def carried(table):
    return table.assign(y=table.groupby("id")["y"].cummax())


def on_the_last_row(table):
    table = table[~table["over"]]
    return table.assign(y=table["y"].mask(table["id"].duplicated(keep="last")))


WORDS = {0: "alive", 1: "relapse", 2: "dead"}
CODINGS = {
    "rows go on": (0, lambda t: t, {"event": 1}),
    "1 or nothing": (0, lambda t: t[~t["over"]].replace({"y": {0: None}}), {"event": 1}),
    "on the last row": (0, on_the_last_row, {"event": 1}),
    "1 is alive": (0, lambda t: carried(t).assign(y=lambda u: 1 - u["y"]), {"event": 0}),
    "1 and 2": (0, lambda t: carried(t).assign(y=lambda u: 1 + u["y"]), {"event": 2}),
    "codes, carried": (0.05, carried, {"event": 1, "competing": 2}),
    "codes, rows go on": (0.05, lambda t: t, {"event": 1, "competing": 2}),
    "codes, rows stop": (0.05, lambda t: t[~t["over"]], {"event": 1, "competing": 2}),
    "codes or nothing": (0.05, lambda t: t.replace({"y": {0: None}}), {"event": 1, "competing": 2}),
    "words": (
        0.05,
        lambda t: t.assign(y=t["y"].map(WORDS)),
        {"event": "Relapse", "competing": "dead"},
    ),
}


@pytest.mark.parametrize("coding", CODINGS)
def test_an_undeclared_event_is_named_and_declaring_it_gives_the_tidy_panel(coding):
    competing, recode, options = CODINGS[coding]
    table, tidy = statuses(competing)
    assert all(f"{name}=" in said(recode(table)) for name in options)
    assert_same_panel(tidy, read(recode(table), **options).panel)
    assert not re.search(r"event=|competing=", said(recode(table), **options))


def test_an_event_that_recurs_gives_the_first_or_the_count():
    table = balanced(200, 4).assign(y=lambda t: (t["y"] > 1.5) * 1)
    assert "count_events=true" in said(table.rename(columns={"y": "event"}), outcome="event")
    assert "more than once" in said(table, event=1)
    running = table.pivot(index="id", columns="time", values="y").cumsum(axis=1)
    for options, truth in (({}, running.clip(upper=1)), ({"count_events": True}, running)):
        rows = deepinc.fit(table, **ROLES, **LINEAR, event=1, **options).tidy()
        np.testing.assert_allclose(rows.query("delta == 1")["estimate"], truth.mean(), atol=1e-12)


def test_a_final_status_on_every_visit_points_to_stop():
    table, tidy = statuses(0)
    table = table[~table["over"]].assign(
        end=lambda t: t.groupby("id")["time"].transform("max"),
        y=lambda t: t.groupby("id")["y"].transform("max"),
        time=lambda t: t["time"] - 1,
    )
    assert all("as stop=" in said(table, final_outcome=final) for final in (None, True))
    assert_same_panel(tidy, read(table, time=None, start="time", stop="end", every=1).panel)
    assert_same_panel(tidy, read(table, event=1, final_outcome=True).panel, but=["times"])


@pytest.mark.parametrize("declared", [{}, {"event": 1}])
def test_an_event_that_was_not_always_looked_for(declared):
    """A hazard of 0.15, but a test is done at only 70% of visits."""
    table, rng = balanced(4000, 3), np.random.default_rng(0)
    table["y"] = (rng.random(len(table)) < 0.15) * 1
    table = carried(table).assign(y=lambda t: t["y"].where(rng.random(len(t)) < 0.7))
    assert "skips=end" in said(table, **declared)
    options = LINEAR | declared | {"deltas": [1]}
    blind, told = (deepinc.fit(table, **ROLES, **options, skips=s) for s in ("keep", "end"))
    truth = 1 - 0.85 ** np.arange(1, 4)
    assert (
        np.abs(errors_in_se(told.tidy(), truth)).max() < 3 < -errors_in_se(blind.tidy(), truth)[0]
    )
    assert "skips=end" not in " ".join(told.warnings)


def test_visits_at_which_nobody_was_examined_are_named():
    table = carried(statuses(0)[0]).assign(y=lambda t: t["y"].where(t["time"] % 2 == 0))
    assert "horizons=[2,4,6]" in said(table)
    assert "horizons=" not in said(table, horizons=[2, 4, 6])
    rows = deepinc.fit(table, **ROLES, **LINEAR, horizons=[2, 4, 6]).tidy().query("delta == 1")
    np.testing.assert_allclose(rows["estimate"], table.groupby("time")["y"].mean().dropna())


def test_an_arm_copied_past_leaving_is_named():
    table = balanced(60, 4).assign(a=lambda t: t["id"] % 2)
    table["y"] = table["y"].mask(table["time"] > 1 + table["id"] % 5)
    assert (
        "look like leaving, but are read as skipped outcomes until their last row. skips=end"
        in said(table)
    )
    study = read(table, skips="end")
    assert study.counts()["leave_before_outcome"].tolist() == [0, 12, 12, 12]
    assert "look like" not in said(table, skips="end")


def test_counting_visits_is_questioned_for_events_and_for_missed_visits():
    events = statuses(0)[0].query("not over")
    assert "every=1, and gaps=carry" in said(events, clock="visit")
    assert "gaps=carry" not in said(events, clock="visit", gaps="carry")
    assert "uneven or missed" in said(balanced(60, 4).query("id % 4 or time != 2"), clock="visit")
    assert said(balanced(), clock="visit") == ""


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (np.linspace(5, 15, 120), [-99]),
        (np.linspace(0, 100, 120), [-9, -8]),
        (np.linspace(-50, 400, 120), [-999, 9999]),
        (np.arange(120) % 5 + 1, [9]),
        (np.arange(120) % 60 + 18, [99]),
        (np.linspace(15, 45, 120), [99.9]),
    ],
)
def test_codes_for_a_missing_value_are_named(values, codes):
    table = balanced().assign(x=values * 1.0)
    assert said(table) == ""
    table.loc[40:45, "x"] = np.resize(codes, 6)
    assert f"missing=[{','.join(map(str, codes))}]" in said(table)
    assert said(table, missing=codes) == ""
    assert np.isnan(read(table, missing=codes).panel.covariates).sum() == 6


@pytest.mark.parametrize(
    "values", [np.arange(120) % 3 - 1, np.arange(120) % 10, np.arange(120) % 100]
)
def test_ordinary_values_are_not_taken_for_codes(values):
    assert said(balanced().assign(x=values)) == ""


def test_a_code_that_is_real_in_another_column_is_not_blanked_there():
    table = balanced().assign(x=np.arange(120), y=lambda t: t["y"].mask(t["id"] < 2, 99))
    assert "add 'y=99' to missing=" in said(table)
    assert_same_panel(
        read(table, missing=["y=99"]).panel, read(table.replace({"y": {99: np.nan}})).panel
    )


def test_a_large_loss_is_said_first_with_its_remedy():
    table = balanced(100, 4).query("id % 2 or time != 2").assign(x=np.nan)
    study = read(table)
    assert re.match(r"29% of the outcomes are set aside\. .* gaps=carry", study.audit.warnings[0])
    assert str(study).startswith("Warning: 29%")
    assert [(s.subjects, s.outcomes) for s in study.audit.flow] == [
        (100, 350),
        (0, -100),
        (100, 250),
    ]
    assert read(table, gaps="carry").audit.flow[-1].outcomes == 350


@pytest.mark.parametrize("name", ["clinic", "survey", "survival", "delayed", "eager_birth"])
def test_ordinary_tables_get_no_warning(name):
    table, roles = simulate(name, 1000)
    assert deepinc.check(table, **roles).audit.warnings == []


@pytest.mark.parametrize(
    ("marker", "stranded", "words"),
    [
        (lambda i: i / 10, lambda t: t["b"] >= 55, "'b' is 55 or more"),
        (lambda i: i % 12, lambda t: t["b"] == 5, "'b' is 5."),
        (lambda i: (i % 12).map("site {}".format), lambda t: t["b"] == "site 5", "'site 5' in 'b'"),
    ],
)
def test_a_group_that_cannot_stay_is_named_and_its_cells_are_flagged(marker, stranded, words):
    table = balanced(600).assign(b=lambda t: marker(t["id"]))
    table = table[(table["time"] < 3) | ~(stranded(table) | (table["id"] % 7 == 0))]
    assert words in said(table, baseline=["b"])
    result = deepinc.fit(table, **ROLES, **QUICK, baseline=["b"])
    assert any(words in text for text in result.warnings)
    assert result.tidy()["reliable"].tolist() == [True] * 6 + [False] * 3
    assert result.diagnostics()["stranded"].iloc[-1] == pytest.approx(1 / 12, abs=0.003)


def test_the_floor_does_not_hide_a_group_that_two_columns_mark():
    table = balanced(3000, 1).assign(b=lambda t: t["id"] % 2, x=lambda t: t["id"] // 2 % 2)
    table["y"] = table["y"].mask((table["b"] & table["x"] == 1) | (table["id"] % 21 == 0))
    rows = deepinc.fit(table, **ROLES, **QUICK, baseline=["b"]).diagnostics()
    np.testing.assert_allclose(rows["vanishing"], 0.25, atol=0.01)


@pytest.mark.parametrize("options", [QUICK, LINEAR])
def test_a_treatment_that_never_stops_has_an_exact_propensity(options):
    table = balanced(100, 4).assign(a=lambda t: (t["x"] > 0.7).groupby(t["id"]).cummax())

    def after_treatment(table):
        rows = table.merge(deepinc.fit(table, **ROLES, **options).predictions())
        return rows["propensity"][rows.groupby("id")["a"].shift(fill_value=False)]

    assert (after_treatment(table) == 1).all()
    table.loc[table.query("a and time == 1").index[:2] + 1, "a"] = False
    assert (after_treatment(table) < 1).all()


def test_a_treatment_at_one_point_needs_no_id_and_no_time():
    table, roles = balanced(200, 1), {"treatment": "a", "outcome": "y", "baseline": ["x"]}
    result = deepinc.fit(table[["a", "y", "x"]], **roles, **LINEAR)
    assert result.tidy()["estimate"][1] == pytest.approx(table["y"].mean())
    assert "the mean y would have been" in result.summary()
    assert "give id=id and time=time" in said(balanced(), id=None, time=None)
    assert "Name the column for time" in said(balanced(), time=None)


def test_the_headline_gives_the_observed_figure(clinic, result):
    seen = clinic[0].query("visit == 3")["outcome"].dropna()
    assert (
        result.summary()
        .splitlines()[0]
        .endswith(
            f"had nobody left; among the {len(seen)} subjects observed, "
            f"the mean is {seen.mean():.2f}."
        )
    )


def test_check_shows_values_rows_and_losses():
    table = balanced().assign(g=["u", "v", None] * 40, x=np.arange(120) / 2).drop([3, 7])
    text = str(read(table, covariates=["x", "g"]))
    assert re.search(r"x +covariate +number: 0 to 59.5\n +g .* u, v; 33.9% missing", text)
    assert re.search(r"absent at the start +-1 +-2\n +after a missed visit +0 +-1\n", text)
    assert re.search(r"Subject 2, in the table:\n.*\n +2 +1 +3 .*\n +2 +3 +4 ", text)
    assert "leaves after the outcome" in text


def test_a_path_alone_gives_a_study_file_that_works(cli):
    table, roles = simulate("clinic", 100, steps=3)
    table.to_csv("t.csv", index=False)
    printed = cli("check", "data.path=t.csv")
    assert re.search(r"smoker +0, 1\n", printed)
    assert printed.strip() == str(deepinc.check("t.csv"))
    Path("study.yaml").write_text(printed[printed.index("data:") :])
    assert deepinc.check("t.csv").data.items() >= roles.items()
    assert "100 subjects, 3 steps" in cli("check", "study.yaml")


def spell_table():
    table = statuses(0)[0].query("not over")
    return table.assign(start=table["time"] - 1, stop=table["time"]).drop(columns="time")


SPELLS = {"time": None, "start": "start", "stop": "stop", "every": 1}


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda t: t, {"id": None, "clock": "entry"}, "give id=id"),
        (lambda t: t.assign(c=t["id"] % 2), {"censored": "c"}, "on their last row only"),
        (lambda t: t.assign(alive=1 - t["y"]), {"outcome": "alive"}, "event=[0]"),
        (lambda t: t.assign(y=t["y"] * (1 + t["id"] % 2)), {"event": 1}, "no event: 0, 2."),
        (lambda t: t.assign(stop=t["x"].abs()), {"start": None}, "as the lengths of rows"),
        (lambda t: t.assign(start=t["start"] + 20200101, stop=t["stop"] + 20200101), {}, "%Y%m%d"),
        (lambda t: t.assign(start="2020-01-01", stop="9999-12-31"), {}, "far in the future"),
        (lambda t: t, {"until": 2003}, "nobody is followed that long"),
        (
            lambda t: t[(t["stop"] != 3) | (t["id"] % 3 == 0) & (t["y"] == 0)],
            {"gaps": "carry"},
            "gaps=end",
        ),
    ],
)
def test_spells_that_would_mislead(change, options, words):
    assert said(spell_table(), **SPELLS) == ""
    assert words in said(change(spell_table()), **SPELLS | options)


def test_until_does_not_move_a_final_outcome():
    assert "Leave until out" in said(balanced(), final_outcome=True, until=2)


def test_an_outcome_from_before_a_single_treatment_is_questioned():
    wide = pd.DataFrame(
        np.random.default_rng(0).normal(size=(40, 3)), columns=["y_0", "y_1", "y_2"]
    )
    wide, options = (
        wide.assign(a=[0, 1] * 20),
        {"wide": True, "id": None, "time": None, "covariates": []},
    )
    assert "'y_0' is read as an outcome of 'a'" in said(wide, **options)
    panel = read(wide, **options, baseline=["y_0"]).panel
    assert (panel.times, said(wide, **options, baseline=["y_0"])) == ((1, 2), "")
    assert deepinc.check(wide).data["baseline"] == ["y_0"]


def test_a_site_that_shuts_is_found_by_its_cluster():
    table = balanced(300).assign(site=lambda t: t["id"] % 10).query("site != 4 or time < 3")
    assert "those for whom 'site' has one value" in said(table, cluster="site")


def test_a_final_grade_that_ends_follow_up_is_not_taken_for_a_status():
    table = balanced().assign(e=lambda t: t["time"] == 1 + t["id"] % 3)
    table = table.assign(y=(1 + table["id"] // 3 % 3).where(table["e"]))
    panel = read(table[table["time"] <= 1 + table["id"] % 3], ended="e").panel
    assert panel.carried_outcome[:, -1].mean() == table["y"].mean()


@pytest.mark.parametrize("leak", ["size", "found"])
def test_a_covariate_that_gives_away_the_outcome_is_named(leak):
    table = balanced(100).assign(y=lambda t: t["y"] > 1)
    table = table.assign(size=table["x"].where(table["y"]), found=~table["y"])
    assert [leak in text for text in read(table, covariates=["x", leak]).audit.warnings] == [True]
    assert not read(table).audit.warnings


def test_blanks_after_an_event_give_nothing_away():
    table = balanced(100, 30)
    event = 1 + table["id"] % 3 + 40 * (table["id"] % 2)
    table = table.assign(y=table["time"] >= event, x=table["x"].where(table["time"] <= event))
    assert not any("gives away" in text for text in read(table, event=1).audit.warnings)


def test_a_proposal_does_not_guess_between_two_follow_up_times():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(1, 900, (50, 3)), columns=["rtime", "dtime", "age"])
    proposal = deepinc.check(table.assign(death=rng.integers(0, 2, 50)))
    assert (proposal.data["stop"], proposal.data["baseline"]) == (None, ["age"])
    assert '"rtime" or "dtime"' in str(proposal)


def test_a_proposal_finds_the_unit_of_a_panel_by_its_rows():
    data = deepinc.check(balanced().rename(columns={"id": "firm", "time": "year"})).data
    assert (data["id"], data["time"]) == ("firm", "year")
