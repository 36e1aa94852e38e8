"""Several outcomes, negative controls, and the measures that reviewers ask for."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.special import expit

import deepinc
from deepinc.results.measures import e_value

from databases import DEFINE, database, study
from helpers import LINEAR, ROLES, balanced, errors_in_se, read

pytestmark = pytest.mark.usefixtures("no_balance_check")
SPARSE = LINEAR | {"learner": "sparse"}
ILLS = ["ill_0", "ill_1", "ill_2"]
BOTH = {"id": "id", "time": "time", "treatment": "a", "outcome": ["stroke", "bleed", "weight"]}
BOTH |= {"baseline": ["frail"], "ended": "died", "controls": ILLS}


def world(n, seed=0, delta=1.0):
    """The drug prevents stroke and death, and causes bleeding. So does a stroke."""
    rng, frames, alive = np.random.default_rng(seed), [], np.ones(n, bool)
    frail, (stroke, bleed), ills = (
        rng.random(n) < 0.4,
        np.zeros((2, n), bool),
        np.zeros((3, n), bool),
    )
    for time in (1, 2, 3):
        a = rng.random(n) < expit(np.log(delta) - 1.2 + 2 * stroke + 2 * frail)
        died = rng.random(n) < expit(-1.8 - 1.5 * a)
        bleed = bleed | (~died & (rng.random(n) < expit(-3 + 0.7 * a + 2 * stroke)))
        stroke = stroke | (~died & (rng.random(n) < expit(-2 - 0.7 * a + frail)))
        ills = ills | (~died & (rng.random((3, n)) < 0.04 + 0.2 * frail))
        row = {"id": np.arange(n), "time": time, "frail": frail, "a": a, "died": died}
        row |= {"stroke": stroke, "bleed": bleed, "weight": rng.normal(70 + a - 2 * frail)}
        frames.append(pd.DataFrame(row | dict(zip(ILLS, ills, strict=True)))[alive])
        alive = alive & ~died
    return pd.concat(frames, ignore_index=True)


TABLE = world(2000)


@pytest.fixture(scope="module")
def paper():
    return deepinc.fit(TABLE, **BOTH, **SPARSE)


def test_each_outcome_is_followed_past_the_others(paper):
    rows, n = paper.tidy().query("time == 3"), 200_000
    last = [world(n, 1, delta).groupby("id").last() for delta in (0.5, 1, 2)]
    truth = [[people[outcome].mean() for people in last] for outcome in BOTH["outcome"]]
    assert rows["outcome"].unique().tolist() == BOTH["outcome"]
    assert np.abs(errors_in_se(rows, truth)).max() < 3


def test_the_band_of_several_outcomes_is_wider_and_one_outcome_keeps_its_tables(paper):
    alone = deepinc.fit(TABLE, **BOTH | {"outcome": "stroke", "controls": []}, **SPARSE).tidy()
    assert [*paper.tidy().columns] == ["outcome", *alone.columns]
    factor = "(band_high - band_low) / (conf_high - conf_low)"
    assert paper.tidy().query("outcome == 'stroke'").eval(factor).min() > alone.eval(factor).max()


def test_controls_pass_although_the_drug_prevents_death_and_fail_without_a_confounder(paper):
    assert paper.controls()["p_value"].iloc[-1] > 0.01
    assert set(paper.controls()["control"]) == {*ILLS, "(all)"}
    confounded = deepinc.fit(TABLE, **BOTH | {"baseline": [], "outcome": "bleed"}, **SPARSE)
    assert confounded.controls()["p_value"].iloc[-1] < 0.01
    assert confounded.warnings[0].startswith("The negative controls show a bias")


@pytest.mark.figures
def test_a_saved_run_keeps_its_outcomes_and_answers_new_questions(paper, tmp_path):
    loaded = deepinc.load(paper.save(tmp_path))
    for table in ("tidy", "contrast", "controls", "diagnostics", "tests", "average", "tipping"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(paper, table)())
    again = loaded.estimate(deltas=[2]).tidy()
    np.testing.assert_allclose(
        again["estimate"], paper.tidy().query("delta == 2")["estimate"], rtol=1e-4
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Negative controls") < page.index("Table 1")
    data = yaml.safe_load((tmp_path / "config.yaml").read_text())["data"]
    assert (data["outcome"], data["controls"]) == (BOTH["outcome"], ILLS)


def test_visits_wide_rows_and_spells_give_the_same_outcomes():
    table = world(150).assign(died=False)
    table = table[table.groupby("id")["time"].transform("max") == 3]
    roles = {"id": "id", "treatment": "a", "outcome": ["stroke", "bleed"], "folds": 2}
    visits = deepinc.check(table, time="time", **roles).panel
    wide = table.pivot(index="id", columns="time", values=["a", "stroke", "bleed"])
    wide.columns = [f"{name}_{time}" for name, time in wide.columns]
    spells = table.assign(start=table["time"] - 1)
    for other in (
        deepinc.check(wide.reset_index(), wide=True, **roles).panel,
        deepinc.check(spells, start="start", stop="time", every=1, **roles).panel,
    ):
        order = pd.Index(other.ids).get_indexer(visits.ids)
        np.testing.assert_array_equal(other.outcomes[order], visits.outcomes)
        np.testing.assert_array_equal(other.length[order], visits.length)


def test_in_dated_tables_each_outcome_is_read_as_it_would_be_alone():
    tables, design = database(), {"refine": False, "covariates": [], "exclude": ["mi", "kidney"]}
    several = study(tables, **design, outcome=["mi", "kidney", "ldl"], define=DEFINE).panel
    for position, name in enumerate(["mi", "kidney", "ldl"]):
        alone, own = study(tables, **design, outcome=name).panel, several.for_outcome(position)
        assert (own.kind, own.ids.tolist()) == (alone.kind, alone.ids.tolist())
        np.testing.assert_array_equal(own.outcome, alone.outcome)


def test_an_outcome_that_ends_the_rows_is_questioned_and_the_remedy_gives_its_risk():
    options = BOTH | SPARSE | {"outcome": ["stroke", "died"], "ended": None, "controls": []}
    options |= {"event": ["died=1"], "deltas": [1]}
    assert "give competing=[died]" in " ".join(deepinc.check(TABLE, **options).audit.warnings)
    rows = deepinc.fit(TABLE, **options, competing=["died"]).tidy().query("time == 3")
    observed = TABLE.groupby("id")[["stroke", "died"]].max().mean()
    np.testing.assert_allclose(rows["estimate"], observed, atol=1e-6)


def test_the_measures_are_those_of_their_formulas():
    # VanderWeele and Ding (2017) give 7.2 for a risk ratio of 3.9, and 3.0 for its limit of 1.8.
    np.testing.assert_allclose(e_value(np.array([3.9, 1.8, 1 / 1.8])), [7.26, 3, 3], atol=0.01)
    rng, n = np.random.default_rng(0), 4000
    table = pd.DataFrame({"id": range(n), "a": np.arange(n) % 2})
    wait = rng.exponential(np.where(table["a"], 2, 1) * 3)
    table = table.assign(stop=wait.clip(max=3), y=wait < 3)
    roles = {"id": "id", "stop": "stop", "treatment": "a", "outcome": "y", "every": 1}
    result = deepinc.fit(table, **roles, **SPARSE | {"deltas": [1]}, arms=[0, 1])
    assert np.abs(errors_in_se(result.contrast(scale="hazard_ratio"), 0.5)).max() < 3
    row, (untreated, treated) = result.measures().iloc[-1], result.tidy()["estimate"][-2:]
    ratio = untreated / treated
    assert row["nnt"] == pytest.approx(1 / (untreated - treated))
    assert row["e_value"] == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    assert 1 < row["e_value_interval"] < row["e_value"]
    shifted = result.estimate(arms=None, deltas=[2]).measures()
    assert shifted[["e_value", "nnt"]].isna().all(axis=None)


def test_subgroups_of_several_columns_have_the_standard_errors_of_a_surveys_domains():
    table = balanced(120, 1).assign(site=lambda t: t["id"] // 10, sex=lambda t: t["id"] % 2)
    table["north"] = table["site"] < 5
    options = LINEAR | {"deltas": [1], "cluster": "site", "by": ["north", "sex"]}
    rows = deepinc.fit(table, **ROLES, **options).tidy()
    expected = []
    for column in ("north", "sex"):
        for _, own in table.groupby(column):
            totals = (own["y"] - own["y"].mean()).groupby(own["site"]).sum() / len(own)
            expected.append(np.sqrt(12 / 11 * (totals**2).sum()))
    np.testing.assert_allclose(rows["std_error"][1:], expected, rtol=1e-5)
    assert len(read(table, by=["north", "sex"]).panel.group_labels) == 4


@pytest.mark.figures
def test_variants_of_the_design_are_compared_by_their_effects_and_not_ranked(cli):
    balanced(150, 2).to_csv("t.csv", index=False)
    data = ROLES | {"path": "t.csv", "eligible": {"level": "x > -9"}}
    options = {"arms": [0, 1], "deltas": [1], "learner": "linear", "folds": 2, "draws": 100}
    Path("s.yaml").write_text(yaml.safe_dump({"data": data} | options))
    varied = "data.eligible.level='x > -1','x > -0.5','-0.5 < x'"
    cli("fit", "-m", "s.yaml", varied, "jobs=1", "hydra.sweep.dir=sweep")
    printed = cli("compare", "sweep")
    assert "they are not ranked" in printed
    assert "loss" not in printed  # though the last two variants keep the same subjects
    for number, criterion in enumerate(["x > -1", "x > -0.5"]):
        effect = deepinc.load(f"sweep/{number}").contrast()["estimate"].iloc[-1]
        (line,) = [line for line in printed.splitlines() if criterion in line]
        assert f"{effect:.2f}"[:3] in line
    assert list(Path("sweep").glob("*.png"))


def test_an_event_with_no_time_of_its_own_is_questioned_and_its_own_row_gives_its_risk():
    rng, n = np.random.default_rng(0), 400
    relapse, death = rng.exponential(4, n), rng.exponential(6, n)
    last = pd.DataFrame({"id": range(n), "a": np.arange(n) % 2, "day": np.minimum(death, 9)})
    last = last.assign(death=1 * (death < 9), relapse=1 * (relapse < last["day"]))
    options = {"id": "id", "stop": "day", "treatment": "a", "every": 1, "until": 3}
    options |= {"outcome": ["death", "relapse"], "competing": ["death"]}
    (warning,) = deepinc.check(last, **options).audit.found("shared_stop")
    assert "'relapse' is taken to happen at 'day'" in warning.text

    own_rows = last.assign(day=relapse, death=0)[last["relapse"] == 1]
    table = pd.concat([own_rows, last.assign(relapse=0)]).sort_values(["id", "day"])
    result = deepinc.fit(table, **options, **SPARSE | {"deltas": [1]})
    assert "shared_stop" not in result.findings()["key"].tolist()
    risk = result.tidy().query("outcome == 'relapse'")["estimate"].iloc[-1]
    assert risk == pytest.approx((relapse < np.minimum(death, 3)).mean(), abs=1e-6)
