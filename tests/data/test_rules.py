"""Expressions: what they mean, and what becomes of a mistake."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import deepinc
from deepinc.data.rules.study import with_rules

from helpers import LINEAR, ROLES, balanced, read, said

TABLE = balanced(60, 4).assign(
    lab=lambda t: t["x"].mask(t.index % 7 == 3),
    site=lambda t: np.array(["north", "south", "x y"])[t["id"] % 3],
    **{"age>=65": lambda t: t["id"] % 2, "eGFR (mL)": lambda t: t["x"] * 10},
)
BY = TABLE.groupby("id")
HELD = (TABLE["x"] > 0.5).groupby(TABLE["id"]).cummax()
X = TABLE["x"]


@pytest.mark.parametrize(
    ("rule", "advice"),
    [
        ("x > 0.3", X > 0.3),
        ("-1 < X <= .5", (X > -1) & (X <= 0.5)),
        ("not x > 0 or time == 2 and x > 1", (X <= 0) | (TABLE["time"] == 2) & (X > 1)),
        ("previous(a)", BY["a"].shift(fill_value=0)),
        ("previous(previous(y)) > 0", (BY["y"].shift(2) > 0).where(TABLE["time"] > 2)),
        ("ever(x > 0.5)", HELD),
        ("since_first(x > 0.5) == 1", HELD.groupby(TABLE["id"]).cumsum() == 2),
        ("since_first(x > 0.5) == -1", ~HELD),
        ("0 if site == 'x y' else x > 0", (TABLE["site"] != "x y") & (X > 0)),
        ("lab > 0", (X > 0).where(TABLE["lab"].notna())),
        ("lab > 0 or x > 1", (X > 0).where(TABLE["lab"].notna() | (X > 1))),
        ("2 * x - 1 > -x / 2", 2 * X - 1 > -X / 2),
        ("within(x > 0.5, 2)", (X > 0.5) | (BY["x"].shift() > 0.5)),
        ("count(x > 0, 9) == 2", (X > 0).groupby(TABLE["id"]).cumsum() == 2),
        ("time_since(x > 0.5) == 1", (X <= 0.5) & (BY["x"].shift() > 0.5)),
        ("age>=65", TABLE["age>=65"]),
        ("eGFR (mL) < 3 and not `age>=65`", (X < 0.3) & (TABLE["age>=65"] == 0)),
    ],
)
def test_a_rule_means_what_pandas_works_out(rule, advice):
    panel = read(TABLE.sample(frac=1, random_state=0), toward=rule).panel
    found = panel.advice[np.argsort(panel.ids.astype(int))].ravel()
    np.testing.assert_array_equal(found, advice.astype(float).fillna(-1))


@pytest.mark.parametrize(
    ("rule", "place", "message"),
    [
        ("x = 1", 3, "write =="),
        ("x > 1 & x < 2", 7, "as words"),
        ("x > 0 and lbb > 1", 11, "'lab'"),
        ("x > 0 and a == 1", 11, "previous(a)"),
        ("ever(y > 0)", 6, "previous(y)"),
        ("site == 'nort'", 9, "'north'"),
        ("site < 'south'", 6, "no order"),
        ("x", 1, "no treatment"),
        ("(x > 0", 7, "closing bracket"),
        ("__import__('os')", 1, "no function"),
        ("(" * 40 + "1" + ")" * 40, 32, "nested"),
    ],
)
def test_a_mistake_is_pointed_at(rule, place, message):
    text = said(TABLE, toward=rule)
    assert f"In toward, at character {place}:" in text
    assert message in text


def test_any_text_gives_a_rule_or_an_input_error():
    study, rng, valid = read(TABLE, covariates=["x", "lab", "site"]), np.random.default_rng(0), 0
    values = ["x", "lab", "site", "a", "y", "time", "0", "1", "1e999", "'north'", "''", "true"]
    forms = ["{} > {}", "{} == {}", "not {}", "({}) and {}", "{} or {}", "{} if {} else {}"]
    forms += ["previous({})", "ever({})", "since_first({})", "({})", "{} + {}", "{} / -{}"]
    forms += ["within({}, 2)", "count({}, 1y)", "count({}, 3)", "time_since({})", "{} < {} <= {}"]

    def grown(depth):
        parts = [grown(depth - 1) for _ in range(3 * (depth > 0 and rng.random() < 0.8))]
        return rng.choice(forms).format(*parts) if parts else rng.choice(values)

    for trial in range(1500):
        text = [*grown(3)]
        for _ in range(trial % 2):
            text[rng.integers(len(text))] = rng.choice([*"()'\"`.,[]{}\\\n\0$é٣-", ""])
        try:
            advice = with_rules(study, {"toward": "".join(text)}, None).panel.advice
        except deepinc.InputError:
            continue
        valid += 1
        assert np.isin(advice, (-1, 0, 1)).all()
    assert valid > 50
    assert "the limit is 2,000" in said(TABLE, only="x > 0 or " * 300 + "x > 0")


def test_wide_tables_and_expressions_in_only_read_as_their_long_twins():
    wide = TABLE.pivot(index="id", columns="time", values=["x", "a", "y"])
    wide.columns = [f"{name}_{time}" for name, time in wide.columns]
    options = {"toward": "ever(x > 0.5)", "only": "not previous(a)"}
    roles = {"id": "id", "treatment": "a", "outcome": "y", "wide": True, "folds": 2}
    one, other = (
        deepinc.check(wide.reset_index(), **roles, **options).panel,
        read(TABLE, **options).panel,
    )
    marked = read(TABLE.assign(m=1 - BY["a"].shift(fill_value=0)), only="m").panel
    order = pd.Index(one.ids).get_indexer(other.ids)
    np.testing.assert_array_equal(one.advice[order], other.advice)
    np.testing.assert_array_equal(one.eligible[order], marked.eligible)


@pytest.mark.usefixtures("no_balance_check")
def test_the_command_takes_rules_and_a_saved_run_answers_new_ones(cli):
    table = balanced(100, 2).assign(**{"age>=65": lambda t: t["id"] % 2, "unused": 1})
    table.to_csv("t.csv")
    words = [f"{key}={value}".replace("'", "") for key, value in (ROLES | LINEAR).items()]
    rules = {"old": "age>=65 and x > 0", "all": "1 if x != 9 else 0"}
    asked = [*(f"toward.{name}={rule}" for name, rule in rules.items()), "labels.age>=65=Old, ${x}"]
    cli("fit", "data.path=t.csv", *words, *asked, "jobs=1", "hydra.run.dir=run")
    assert "Old, ${x}" in Path("run/report.html").read_text()
    cli("fit", "run/config.yaml", "jobs=1", "hydra.run.dir=again")
    pd.testing.assert_frame_equal(deepinc.load("again").tidy(), deepinc.load("run").tidy())
    cli("estimate", "run", "toward=previous(a) or x > 1", "jobs=1")
    fresh = deepinc.fit(table, **ROLES | LINEAR, toward=rules).estimate(
        toward="previous(a) or x > 1"
    )
    pd.testing.assert_frame_equal(deepinc.load("run/estimate_1").tidy(), fresh.tidy())
    assert "needs a new fit" in cli("estimate", "run", "toward=unused > 0", status=2)


def test_only_may_name_a_baseline_column():
    fixed, varying = (read(TABLE, baseline=names, only="age>=65") for names in (["age>=65"], []))
    np.testing.assert_array_equal(fixed.panel.eligible, varying.panel.eligible)


@pytest.mark.parametrize("treated", [[2], [2, 3]])
def test_a_recoded_treatment_is_not_compared_as_if_it_had_the_tables_numbers(treated):
    table = TABLE.assign(a=np.where(TABLE["a"], np.resize(treated, len(TABLE)), 1))
    for rule in ("previous(a) == 2", "1 == previous(a)"):
        assert "not previous(a)" in said(table, treated=treated, toward=rule)
    plain = read(TABLE, toward="previous(a) == 1").panel.advice
    np.testing.assert_array_equal(
        read(table, treated=treated, toward="previous(a) > 0").panel.advice, plain
    )


def test_a_rule_names_the_right_dose_when_the_lowest_is_on_unused_rows_alone():
    doses = np.where(TABLE["id"] == 0, "none", np.where(TABLE["a"], "high", "low"))
    late = TABLE.assign(a=doses).iloc[1:]
    assert (read(late, doses=["none", "low", "high"], toward="'low'").panel.advice == 0).all()


def test_a_number_is_no_advice_where_treated_has_turned_the_codes_round():
    table = TABLE.assign(a=1 - TABLE["a"], arm=TABLE["id"] % 2)
    assert "Write a condition" in said(table, treated=[0], toward="arm")
    panel = read(table, treated=[0], toward="arm == 0").panel
    np.testing.assert_array_equal(panel.advice[:, 0, 0], panel.ids.astype(int) % 2 == 0)
