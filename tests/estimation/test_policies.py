"""Rules, risk ratios and shifts, from the table to the report, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import deepinc

from helpers import LINEAR, QUICK, ROLES, balanced, errors_in_se, said

pytestmark = pytest.mark.usefixtures("no_balance_check")
SPARSE = LINEAR | {"learner": "sparse"}


def modified(n, steps=2, seed=0):
    """The treatment adds x + arm to that step's outcome. Those with a high outcome leave."""
    rng, table = np.random.default_rng(seed), balanced(n, steps, seed)
    table["arm"], table["z"] = table["id"] % 2, rng.uniform(-1, 1, n)[table["id"]]
    table["a"] = 1 * (rng.random(len(table)) < expit(table["x"] / 2))
    table["y"] = table.eval("x + a * (x + arm)") + rng.normal(0, 0.5, len(table))
    left = (rng.random(len(table)) < expit(table["y"] - 3)).groupby(table["id"])
    return table[~left.shift(fill_value=False).groupby(table["id"]).cummax()]


def truth(q, arms=(0, 1)):
    """The mean outcome at any step, if q(x, arm) is the chance of treatment."""
    x = np.arange(-6, 6, 0.01) + 0.005
    means = [np.average(q(x, arm) * (x + arm), weights=np.exp(-(x**2) / 2)) for arm in arms]
    return np.mean(means)


def following(advice, delta):
    return lambda x, arm: expit(x / 2 + np.log(delta) * np.where(advice(x, arm), 1, -1))


@pytest.fixture(scope="module")
def ruled():
    rules = {"high": "x > 0.505", "protocol": "arm"}
    options = QUICK | {"deltas": [1, 3, "inf"], "toward": rules, "by": "arm"}
    return deepinc.fit(modified(3000), **ROLES, **options)


def test_several_rules_and_their_contrasts(ruled):
    rules = (lambda x, arm: x > 0.505), (lambda x, arm: arm == 1)
    means = np.array(
        [
            [[truth(following(rule, d), arms) for d in (1, 3, np.inf)] for rule in rules]
            for arms in ((0, 1), (0,), (1,))
        ]
    )
    for table, expected in (
        (ruled.tidy(), means),
        (ruled.contrast(), means - means[..., :1]),
        (ruled.contrast(rule="protocol"), means[:, 0] - means[:, 1]),
        (ruled.contrast(group=0), means[2] - means[1]),
    ):
        errors = errors_in_se(table.query("time == 2"), expected)
        assert np.nanmax(np.abs(errors)) < 3
    with pytest.raises(deepinc.InputError, match=r"no rule 'hihg'.*'high'"):
        ruled.contrast(rule="hihg")


@pytest.mark.figures
def test_the_report_states_the_rules_and_who_follows_them(ruled, tmp_path):
    page = (ruled.save(tmp_path) / "report.html").read_text()
    assert "Had everyone followed the rule protocol" in page
    assert "with rule high (difference" in page
    natural = ruled.tidy().query("delta == 1").groupby(["group", "time"])["estimate"]
    assert natural.std().max() < 1e-12
    assert 'id="by_arm"' in page
    effects = pd.read_csv(tmp_path / "tables/effects.csv").query("rule == 'protocol'")
    shares = effects["share following the rule"].str.split("%").str[0].astype(float)
    np.testing.assert_allclose(shares, [50, 74, 100], atol=2)
    assert set(pd.read_csv(tmp_path / "tables/rule_contrasts.csv")["rule"]) == {"protocol"}
    pd.testing.assert_frame_equal(deepinc.load(tmp_path).average(), ruled.average())


def test_a_fit_answers_a_risk_ratio_without_training(ruled):
    rows = ruled.estimate(intervention="risk", deltas=[0.5, 2]).tidy()
    expected = [truth(lambda x, _: expit(x / 2) / 2), truth(lambda x, _: 1 - expit(-x / 2) / 2)]
    assert np.abs(errors_in_se(rows.query("group == '(all)'"), expected * 2)).max() < 3


def test_confounding_moves_a_rule_by_the_treatment_that_it_adds():
    result = deepinc.fit(balanced(2000, 2), **ROLES, **LINEAR | {"deltas": ["inf"]}, toward="x > 1")
    change = result.sensitivity(confounding=1).tidy()["estimate"] - result.tidy()["estimate"]
    np.testing.assert_allclose(change, (0.5 - 0.157) * np.array([1, 2]), atol=0.05)


def test_a_rule_chooses_among_levels_with_no_order():
    table, rng = balanced(2000, 1), np.random.default_rng(1)
    table["a"] = rng.choice(["none", "pill", "shot"], len(table))
    table["y"] = table.eval("x + (a == 'pill') * 2 - (a == 'shot') * x") + rng.normal(size=2000)
    options = ROLES | SPARSE | {"levels": ["shot", "none", "pill"], "deltas": [4, "inf"]}
    result = deepinc.fit(table, **options, toward="'shot' if x < 0 else 'pill'")
    best, others = 1 + 0.399, (1 - 0.399) / 2
    assert np.abs(errors_in_se(result.tidy(), [(2 * best + others) / 3, best])).max() < 3
    assert "arms=[none,pill]" in said(table, **options)
    with pytest.raises(deepinc.InputError, match="levels have no order"):
        result.sensitivity(confounding=1)


def test_a_shift_of_a_dose_within_its_limits():
    rng, table = np.random.default_rng(3), balanced(3000, 1)
    dose = rng.normal(30 + 3 * table["x"], 4 * 5**0.5 + 0.6)  # its spread is 10 in all
    table = table.assign(a=dose, y=dose / 10 + table["x"] + rng.normal(0, 0.5, len(table)))
    options = SPARSE | {"dose_unit": 10, "intervention": "shift", "deltas": [-0.5, 0.5]}
    result = deepinc.fit(table, **ROLES, **options)
    assert np.abs(errors_in_se(result.contrast(), [-0.5, 0.5])).max() < 3
    assert "each dose (a) been 5 higher" in result.summary()
    limited = result.estimate(limits=[-99, 35], deltas=[0.5]).contrast()
    assert abs(errors_in_se(limited, 0.25)) < 3


def test_a_maps_cap_takes_in_the_steps_own_weight():
    table = balanced(400, 1).assign(a=lambda t: 1 * (t["id"] < 8))  # so always treating weighs 50
    options = ROLES | LINEAR | {"intervention": "risk", "deltas": [np.inf], "covariates": []}
    capped, earlier = (deepinc.fit(table, **options, cap=cap) for cap in (True, "history"))
    rows = table.merge(capped.predictions())
    weight = rows["a"] / rows["propensity"]
    taken_off = np.maximum(weight - 20, 0)
    lost = np.mean(taken_off * (rows["y"] - rows["outcome"]))
    difference = earlier.tidy()["estimate"] - capped.tidy()["estimate"]
    assert difference.item() == pytest.approx(lost, abs=1e-5)
    assert capped.diagnostics()["capped_weight"].item() == pytest.approx(taken_off.mean())
    assert taken_off.mean() > 0.1 > earlier.diagnostics()["capped_weight"].item()


def test_a_policy_that_leaves_the_data_is_not_reliable_and_the_warning_says_for_whom():
    table = balanced(1500, 1).assign(frail=lambda t: 1 * (t["id"] % 5 == 0))
    table["a"] *= 1 - table["frail"]
    result = deepinc.fit(
        table, **ROLES, **LINEAR | {"deltas": [2, "inf"]}, toward="x > -1 or frail"
    )
    risk = result.estimate(intervention="risk", deltas=[0.5, 2])
    for asked in (result, risk):
        assert asked.tidy()["reliable"].tolist() == [True, False]
        assert "where 'frail' is 1" in " ".join(asked.warnings)
    assert risk.estimate(only="not frail").tidy()["reliable"].all()


def test_the_effect_along_a_modifier_and_the_test_that_it_is_flat():
    table = balanced(3000, 1).assign(z=lambda t: t["x"] * 10, other=lambda t: np.sin(t["id"]))
    table["y"] += table["a"] * np.tanh(table["x"])
    options = ROLES | SPARSE | {"deltas": [3]}
    result, flat = (deepinc.fit(table, **options, by=by) for by in ("z", "other"))
    rows = result.contrast().iloc[1:]
    effect = (1 + np.tanh(rows["group"].astype(float) / 10)) / 4
    assert ((rows["band_low"] < effect) & (effect < rows["band_high"])).all()
    p = [r.tests().set_index("hypothesis")["p_value"]["flat effect"] for r in (result, flat)]
    assert p[0] < 0.01 < p[1]
    assert result.plot("modifier").get_xlabel() == "z"


def test_the_restricted_mean_time_lost_is_that_of_exponential_times():
    rng, n = np.random.default_rng(0), 4000
    a = rng.integers(0, 2, n)
    event, leaves = rng.exponential(40 * (1 + a)), rng.exponential(100, n)
    table = pd.DataFrame({"a": a, "t": np.minimum(event, leaves), "y": 1 * (event < leaves)})
    roles = {"stop": "t", "treatment": "a", "outcome": "y", "every": 5, "until": 30}
    result = deepinc.fit(table, **roles, **LINEAR | {"deltas": [0, "inf"]}, against=0)
    lost, rows = [30 - mean * (1 - np.exp(-30 / mean)) for mean in (40, 80)], result.average()
    assert np.abs(errors_in_se(rows, lost)).max() < 3
    assert rows["contrast_conf_low"][1] < lost[1] - lost[0] < rows["contrast_conf_high"][1]
    with pytest.raises(deepinc.InputError, match="horizons='all'"):
        result.estimate(horizons="last").average()
