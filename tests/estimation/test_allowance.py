"""The estimates of the bias that the learning leaves, and the intervals that allow for it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import deepinc
from deepinc.estimation.allowance import Allowance
from deepinc.estimation.contrasts import contrast
from deepinc.estimation.inference import bands
from deepinc.estimation.remainder import _pair_total
from deepinc.estimation.sampling import Sampling

from helpers import simulate

SPARSE = {"deltas": [0.5, 1, 2], "folds": 2, "draws": 200, "learner": "sparse", "horizons": "last"}


def limits(sampling):
    found = bands(sampling, 0.95, 1, 0)
    return found.conf_low.ravel(), found.conf_high.ravel()


def two_arms(events, size):
    """The allowed sampling of each arm's share of events."""
    chances = np.reshape(events, (1, 1, 2)) / size
    root = np.eye(2).reshape(2, 1, 1, 2) * np.sqrt(chances * (1 - chances) / size)
    sampling, sizes = Sampling(chances, root), np.full(chances.shape, size)
    return Allowance.of(sampling, 0 * chances, sizes, True)(sampling)


def test_intervals_for_small_arms_and_rare_events_cover_by_enumeration():
    size, counts = 25, np.arange(26)
    allowed = [two_arms([one, other], size) for one in counts for other in counts]
    low, high = np.transpose([limits(each) for each in allowed])[0]
    gap_low, gap_high = np.transpose([limits(contrast(a, 0, "difference")) for a in allowed])[1]
    for first, second in [(0.01, 0.3), (0.05, 0.2), (0.35, 0.88), (0.12, 0.99), (0.5, 0.5)]:
        chance = np.outer(*(stats.binom.pmf(counts, size, p) for p in (first, second))).ravel()
        assert chance @ ((low <= first) & (first <= high)) > 0.94
        assert 0.94 < chance @ ((gap_low <= second - first) & (second - first <= gap_high)) < 0.995


@pytest.mark.parametrize("estimated", [0.3, 1.0, -1.5])
def test_an_interval_holds_for_any_bias_from_none_to_twice_that_estimated(estimated):
    one = np.ones((1, 1, 1))
    sampling = Sampling(0 * one, one[None])
    low, high = limits(Allowance.of(sampling, estimated * one, 1e9 * one, False)(sampling))
    bias = np.linspace(0, 2 * estimated, 9)
    coverage = stats.norm.cdf(-low - bias) - stats.norm.cdf(-high - bias)
    assert 0.949 < coverage.min() < 0.98


@pytest.mark.parametrize("mean", [0.0, 1.0])
def test_the_joint_checks_variance_is_not_too_small(mean):
    rng = np.random.default_rng(0)
    a, e = rng.normal(size=(2, 1500, 32, 6))
    totals, variances = _pair_total(np.einsum("sik,sjk->ijs", a + mean, e))
    assert 0.9 < variances.mean() / totals.var() < 1.5  # the larger of two estimates errs high


def test_a_small_trial_with_a_plain_result_is_reliable():
    arm = np.arange(120) % 2
    rash = np.arange(120) // 2 < np.where(arm, 57, 20)
    options = SPARSE | {"deltas": [np.inf], "against": 0}
    table = pd.DataFrame({"drug": arm, "rash": rash})
    (row,) = deepinc.fit(table, treatment="drug", outcome="rash", **options).contrast().itertuples()
    assert row.reliable
    assert 0.4 < row.conf_low < 37 / 60 < row.conf_high < 0.8


def test_an_arm_with_no_events_does_not_inflate_the_warning_of_bias():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"drug": np.arange(128) % 2, "age": rng.normal(size=128)})
    table["rash"] = (table["drug"] == 0) & (rng.random(128) < expit(-2 + table["age"]))
    roles = {"treatment": "drug", "outcome": "rash", "baseline": ["age"]}
    result = deepinc.fit(table, **roles, **SPARSE | {"deltas": [0, 1, np.inf]})
    relative_bias = result.diagnostics()["bias"].abs() / result.tidy()["std_error"]
    assert relative_bias[2] > 2 > 0.5 > relative_bias[0]
    assert "bias_allowed_for" not in result.findings()["key"].tolist()


def test_the_pooled_check_finds_cut_offs_that_regressions_miss_and_spares_a_sound_fit(monkeypatch):
    table, roles = simulate("checklist", 3000)
    missed = deepinc.fit(table, **roles, **SPARSE)
    cells = missed.diagnostics()
    assert "bias_allowed_for" in missed.findings()["key"].tolist()
    monkeypatch.setattr("deepinc.estimation.allowance._MAX_JOINT_BIAS", 1.5)
    assert missed.estimate().findings().set_index("key").loc["biased", "cells"] == [0, 2]
    assert cells["moved"][0] > 0 > cells["moved"][2]  # the sick are treated, and the sick do worse
    table, roles = simulate("clinic", 1500, steps=3)
    sound = deepinc.fit(table, **roles, **SPARSE)
    assert sound.tidy()["reliable"].all()
    assert sound.diagnostics()["widened"].max() < 1.05


def test_the_squared_error_of_the_propensity_score_is_estimated_and_allowed_for():
    """A logistic regression on 60 columns of noise, with an outcome model that is right."""
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame(rng.normal(size=(n, 60))).add_prefix("x")
    chance = expit(0.5 * table["x0"])
    table["a"] = 1 * (rng.random(n) < chance)
    table["y"] = 10 * table["a"] + rng.normal(0, 0.1, n)
    options = SPARSE | {"learner": (LogisticRegression(), LinearRegression())}
    result = deepinc.fit(table, treatment="a", outcome="y", baseline=["x*"], **options)
    shifted = 2 * chance / (1 + chance)
    oracle = np.mean(10 * shifted + (1 + table["a"]) / (1 + chance) * (table["y"] - 10 * shifted))
    row, cell = result.tidy().iloc[2], result.diagnostics().iloc[2]
    assert cell["propensity_bias"] == pytest.approx(row["estimate"] - oracle, rel=0.3)
    assert (row["conf_low"] + row["conf_high"]) / 2 == pytest.approx(row["estimate"] - cell["bias"])
    assert "bias_allowed_for" in result.findings()["key"].tolist()
