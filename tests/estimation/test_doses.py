"""Doses: by enumeration, against the Gaussian closed form, and against simulated truths."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import deepinc
from deepinc.data.doses import DoseScale
from deepinc.estimation import Gates, Grid, StepOutcomes, influence_values
from deepinc.estimation.policies.maps import Shift
from deepinc.estimation.policies.tilt import Tilt, Toward

import law
from helpers import DELTAS, LINEAR, QUICK, ROLES, balanced, errors_in_se, read, scenario, simulate

# Two steps: a dose, staying, a covariate, a dose and an outcome. Doses are 0, 1 or 2.
PATHS = [(a,) for a in range(3)] + list(product(range(3), range(2), range(3), range(2)))
CHANCES = np.random.default_rng(0).dirichlet(np.full(len(PATHS), 3.0))


ADVICE = np.array([2, 0, 1])  # at the first step, and then for each value of the covariate


def tilted(law, delta, powers):
    return softmax(np.log(law) + np.log(delta) * powers, axis=-1)


# Each policy with its q, from pi, delta and the dose advised; and a delta.
POLICIES = [
    *((Tilt(), lambda pi, d, _: tilted(pi, d, np.arange(3)), d) for d in (0.3, 2.5)),
    (Toward(), lambda pi, d, advice: tilted(pi, d, np.eye(3)[advice]), 3.0),
    (Shift(), lambda pi, *_: pi @ np.eye(3)[[1, 2, 2]], 1.0),
    (Shift((1, 2)), lambda pi, *_: pi @ np.eye(3)[[0, 1, 1]], -1.0),
]


def nuisances(chances, q, delta):
    """Of any distribution over the paths, by conditioning."""
    left, joint = chances[:3], chances[3:].reshape(3, 2, 3, 2)
    first = left + joint.sum((1, 2, 3))
    second = joint.sum(3) / joint.sum((2, 3))[..., None]
    last = joint[..., 1] / joint.sum(3)

    value = (q(second, delta, ADVICE[1:]) * last).sum(-1)
    m = (value * joint.sum((2, 3))).sum(1) / joint.sum((1, 2, 3))
    return {
        "laws": (first, second),
        "stay": 1 - left / first,
        "m": (m, last),
        "psi": q(first, delta, ADVICE[0]) @ m,
    }


def phi(policy, q, delta, error=0.0):
    known, n = nuisances(CHANCES, q, delta), len(PATHS)
    a, x, b, y = np.array([(*path, 0, 0, 0)[:4] for path in PATHS]).T
    stays, dose = np.arange(n) >= 3, np.column_stack([a, b])
    outcome = np.column_stack([np.full(n, np.nan), np.where(stays, y, np.nan)])
    panel = law.make_panel(1 + stays, dose > 0, outcome)
    panel = replace(panel, doses=DoseScale((0, 1, 2), (0.3, 0.3, 0.4)), dose=dose)
    panel = replace(panel, advice=ADVICE[np.column_stack([0 * x, 1 + x])][..., None])
    laws = np.stack([np.tile(known["laws"][0], (n, 1)), known["laws"][1][a, x]], axis=1)
    ones = np.ones((n, 2))
    staying = np.column_stack([known["stay"][a], np.ones(n)])
    gates = Gates(1 - laws[..., 0], staying, ones, ones, doses=laws).prepared(panel, 1e-6)
    arms = known["m"][1][a, x][stays], np.tile(known["m"][0], (n, 1))
    outcomes = [
        StepOutcomes.of(s, [*(m + error * np.array([1, -2, 3 + s])).T[..., None, None]])
        for s, m in zip((1, 0), arms, strict=True)
    ]
    return influence_values(panel, Grid([1], [delta], policy=policy), gates, outcomes)[:, 0, 0]


@pytest.mark.shapes
@pytest.mark.parametrize(("policy", "q", "delta"), POLICIES)
def test_three_levels_by_enumeration(policy, q, delta):
    truth = nuisances(CHANCES, q, delta)["psi"]
    assert CHANCES @ phi(policy, q, delta, error=0.4) == pytest.approx(truth, abs=1e-12)
    steps = 1e-6 * (np.eye(len(PATHS)) - CHANCES)
    up, down = (
        np.array([nuisances(CHANCES + sign * step, q, delta)["psi"] for step in steps])
        for sign in (1, -1)
    )
    assert phi(policy, q, delta) - truth == pytest.approx((up - down) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("delta", [0.0, 0.4, 3.0, np.inf])
def test_two_doses_give_the_influence_values_of_a_yes_or_no(delta):
    panel, gates, m = law.on_paths(2, delta, (1, 2), only_x=True)
    panel = replace(panel, doses=DoseScale((0, 1), (0.5, 0.5)), dose=panel.treatment * 1)
    gates = replace(gates, doses=np.stack([1 - gates.propensity, gates.propensity], axis=-1))
    outcomes = (StepOutcomes(s, *m[panel.length > s, s].T[..., None, None]) for s in (2, 1, 0))
    found = influence_values(panel, Grid([2], [delta], (1, 2)), gates, outcomes)[:, 0, 0]
    assert found == pytest.approx(law.phi(2, delta, (1, 2), only_x=True))


def test_two_levels_are_fitted_as_a_yes_or_no():
    table = balanced(200)
    plain = deepinc.fit(table, **ROLES, **LINEAR).tidy()
    named = table.assign(a=table["a"].map({0: "low", 1: "high"}))
    assert deepinc.fit(named, **ROLES, **LINEAR, doses=["low", "high"]).tidy().equals(plain)
    assert (
        deepinc.fit(table.assign(a=20 + 5 * table["a"]), **ROLES, **LINEAR, dose_unit=5)
        .tidy()
        .equals(plain)
    )


def gaussian(n, steps=1):
    """Given x, the dose is N(30 + 5 x, 64) mg, and each 10 mg adds 1 to the outcome."""
    rng, table = np.random.default_rng(3), balanced(n, steps)
    dose = rng.normal(30 + 5 * table["x"], 8)
    return table.assign(a=dose, y=dose / 10 + table["x"] + rng.normal(0, 0.5, len(table)))


@pytest.mark.parametrize(
    "options",
    [
        LINEAR,
        LINEAR | {"learner": "forest"},
        *(QUICK | {"encoder": e} for e in ("lstm", "transformer")),
    ],
    ids=["linear", "forest", "lstm", "transformer"],
)
def test_tilting_a_gaussian_moves_its_mean_by_its_variance(options):
    result = deepinc.fit(gaussian(1200), **ROLES, **options, dose_unit=10)
    shift = 0.64 * np.log([0.5, 2])
    assert np.abs(errors_in_se(result.contrast().iloc[[0, 2]], shift)).max() < 3
    # Confounding of 1 for each unit is all of the effect.
    rows = result.sensitivity(confounding=1).contrast().iloc[[0, 2]]
    assert np.abs(errors_in_se(rows, [0, 0])).max() < 3


@pytest.mark.figures
def test_a_dose_that_is_mostly_zero_with_both_gates_and_a_saved_run(tmp_path):
    table, roles = simulate("dosing", 1500, steps=3)
    result = deepinc.fit(
        table, **roles, **QUICK | {"deltas": [0, 0.5, 2]}, window=[2, 3], folder=tmp_path
    )
    truth = scenario("dosing", 3).truth([0, 0.5, 2], 100_000, window=(1, 2))
    assert np.abs(errors_in_se(result.tidy(), truth)).max() < 3
    pd.testing.assert_frame_equal(deepinc.load(tmp_path).estimate(draws=500).tidy(), result.tidy())
    assert result.predictions()["mean_dose"].mean() == pytest.approx(
        table["treated"].mean(), rel=0.05
    )
    page = (tmp_path / "report.html").read_text()
    assert 'id="doses"' in page
    assert "odds of any dose against a dose 50 lower" in page
    run = scenario("dosing", 3).draw(100_000, 1, delta=2, window=(1, 2))
    mean = pd.read_csv(tmp_path / "tables/effects.csv")["mean dose"].iloc[-1].split()[0]
    assert float(mean) == pytest.approx(np.mean([row["treated"] for row in run.rows[1:]]), rel=0.06)


def test_memory_with_doses():
    table, roles = simulate("dosing", 1500, steps=8)
    result = deepinc.fit(table, **roles, **LINEAR, memory=2, horizons="last", lags=1)
    assert result.tidy()["reliable"].all()
    assert (
        np.abs(errors_in_se(result.tidy(), scenario("dosing", 8).truth(DELTAS, 50_000)[-1])).max()
        < 3
    )


def test_a_dose_is_carried_through_a_missed_visit_where_delta_does_not_act():
    table = gaussian(1500, 3)
    missed = (table["time"] == 2) & (table["id"] % 2 == 0)
    table["y"] -= missed * (table["a"] - table["a"].shift()) / 10
    table.loc[missed, "a"] = np.nan
    result = deepinc.fit(table, **ROLES, **LINEAR, dose_unit=10, gaps="carry", window=[2, 2])
    rows = result.contrast().query("time == 2 and delta != 1")
    assert np.abs(errors_in_se(rows, 0.32 * np.log([0.5, 2]))).max() < 3


def test_a_fixed_dose_in_spells_with_an_event():
    rng, n = np.random.default_rng(0), 3000
    dose = rng.integers(0, 3, n)
    time = rng.exponential(1 / (0.3 * 0.5**dose))
    table = pd.DataFrame({"dose": dose, "stop": time.clip(max=3), "died": time < 3})
    roles = {"stop": "stop", "every": 1, "treatment": "dose", "outcome": "died"}
    result = deepinc.fit(table, **roles, doses=[0, 1, 2], **LINEAR | {"deltas": [0, 2, np.inf]})
    risks = 1 - np.exp(-0.3 * np.outer([1, 2, 3], 0.5 ** np.arange(3)))
    laws = np.array([[1, 0, 0], [1 / 7, 2 / 7, 4 / 7], [0, 0, 1]])
    assert np.abs(errors_in_se(result.tidy(), risks @ laws.T)).max() < 3


def test_a_delta_that_leans_on_the_tail_is_not_reliable():
    table = gaussian(3000)
    table["a"] = np.exp(table["a"] / 10)
    result = deepinc.fit(table, **ROLES, **LINEAR | {"deltas": [0.5, 1.5]}, dose_unit=10)
    assert result.diagnostics()["reason"].tolist() == [
        "",
        "delta leans on the far tail of the dose",
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "treated=.*doses=.*dose_unit="),
        ({"doses": [0, 1]}, "does not list"),
        ({"doses": [0, 1, 2, 5]}, "names 5"),
        ({"doses": [0, 1, 2], "treated": 1}, "only one"),
        ({"dose_unit": 1, "deltas": [np.inf]}, "no meaning"),
        ({"dose_unit": 0.001}, "far too strong"),
        ({"doses": [0, 1, 2], "estimator": "complete_case"}, "no meaning for doses"),
    ],
)
def test_what_has_no_meaning_is_refused(options, words):
    with pytest.raises(deepinc.InputError, match=words):
        read(balanced().assign(a=lambda t: t["id"] % 3), **options)


@pytest.mark.parametrize("slope", [3, 30])
def test_a_dose_that_the_history_all_but_decides(slope):
    rng, table = np.random.default_rng(1), balanced(2000, 1)
    table["a"] = rng.normal(50 + slope * table["x"])
    result = deepinc.fit(table.assign(y=rng.normal(table["a"])), **ROLES, **LINEAR, dose_unit=1)
    assert any("rounding" in text for text in result.warnings) == (slope == 30)
    if slope == 3:
        rows = result.contrast().iloc[[0, 2]]
        assert rows["reliable"].all()
        assert np.abs(errors_in_se(rows, np.log([0.5, 2]))).max() < 3


def test_a_rounded_dose_joins_the_history_exactly_and_is_named_as_given():
    table = gaussian(200, 2)
    table["a"] = table["a"].round(2).where(table["id"] % 2 == 0, 0)
    study = read(table, dose_unit=10)
    ids = study.panel.ids.astype(int)
    assert study.panel.covariates[:, 1, -1] == pytest.approx(table["a"].to_numpy()[2 * ids] / 10)
    assert f"means dose {table['a'][table['a'] > 0].min():g} or more" in str(study)


def test_the_lower_of_two_doses_is_not_called_no_treatment():
    table = balanced(400, 1).assign(a=lambda t: 10 + 10 * t["a"])
    result = deepinc.fit(table, **ROLES, **LINEAR | {"deltas": [0]}, dose_unit=10)
    assert result.summary().startswith("Had everyone had the lower dose")


def test_the_order_of_the_columns_does_not_change_the_law_of_a_dose():
    table = gaussian(300).assign(z=np.random.default_rng(1).normal(size=300))
    one, other = (
        deepinc.fit(
            table.rename(columns=names),
            **ROLES | {"covariates": ["p", "q"], "dose_unit": 10},
            **LINEAR,
        )
        for names in ({"x": "p", "z": "q"}, {"x": "q", "z": "p"})
    )
    pd.testing.assert_frame_equal(one.predictions(), other.predictions(), atol=1e-4)
