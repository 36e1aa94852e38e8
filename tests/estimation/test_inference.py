"""Standard errors, contrasts, bands and diagnostics, from given influence values."""

from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest
from scipy import stats

from deepinc.estimation import Gates, Grid, Sampling, bands
from deepinc.estimation.contrasts import constrained, contrast
from deepinc.estimation.diagnostics import added, diagnose, weight_sums
from deepinc.estimation.weights import Bounds

from law import make_panel

pytestmark = pytest.mark.shapes


def subjects(n, **changes):
    return replace(make_panel(np.ones(n, int), np.ones((n, 1), bool), np.ones((n, 1))), **changes)


@pytest.mark.parametrize("n", [5, 400])  # fewer and more subjects than columns
def test_errors_and_contrasts_are_those_of_a_mean(n):
    phi = np.random.default_rng(0).normal(size=(n, 2, 3)).cumsum(2)
    sampling = Sampling.of(subjects(n), phi)
    np.testing.assert_allclose(sampling.estimate[0], phi.mean(0))
    np.testing.assert_allclose(sampling.std_error[0], stats.sem(phi))
    np.testing.assert_allclose(
        contrast(sampling, 1, "difference").std_error[0], stats.sem(phi - phi[..., [1]])
    )


def test_the_band_of_independent_columns_is_sidaks():
    phi = np.random.default_rng(0).normal(size=(20_000, 4, 6))
    phi[:, 0] = 3.0  # no variance, so these stay out of the maximum
    found = bands(Sampling.of(subjects(20_000), phi), 0.95, 40_000, 0)
    critical = ((found.band_high - found.estimate)[0, 1:] / found.std_error[0, 1:]).mean()
    assert critical == pytest.approx(stats.norm.ppf((1 + 0.95 ** (1 / 18)) / 2), abs=0.025)
    assert (found.band_low[0, 0] == found.band_high[0, 0]).all()


def test_the_band_of_identical_columns_is_the_interval():
    phi = np.random.default_rng(0).normal(size=(500, 1, 1)) * np.ones((3, 4))
    found = bands(Sampling.of(subjects(500), phi), 0.9, 40_000, 0)
    np.testing.assert_allclose(
        found.band_high - found.estimate, 1.645 * found.std_error, rtol=0.015
    )


def test_clusters_and_weights_match_the_sandwich():
    rng = np.random.default_rng(0)
    cluster, weights = rng.integers(0, 12, 200), rng.uniform(0.2, 3, 200)
    y = rng.normal(size=12)[cluster] + rng.normal(size=200)
    found = bands(
        Sampling.of(subjects(200, cluster=cluster, weights=weights), y[:, None, None]), 0.95, 100, 0
    )
    mean = np.average(y, weights=weights)
    error = (
        np.sqrt(12 / 11 * (np.bincount(cluster, weights * (y - mean)) ** 2).sum()) / weights.sum()
    )
    assert found.conf_high.item() == pytest.approx(mean + stats.t.ppf(0.975, 11) * error)


def test_ratio_errors_match_the_textbook():
    n, (p, q) = 100_000, (0.3, 0.1)
    sampling = Sampling.of(subjects(n), 1.0 * (np.random.default_rng(0).random((n, 1, 2)) < [p, q]))
    ratio, odds = (
        contrast(sampling, 1, scale).std_error[0, 0, 0] for scale in ("ratio", "odds_ratio")
    )
    assert ratio == pytest.approx(np.sqrt(((1 - p) / p + (1 - q) / q) / n), rel=0.02)
    assert odds == pytest.approx(np.sqrt((1 / p / (1 - p) + 1 / q / (1 - q)) / n), rel=0.02)


def test_the_test_of_no_effect_has_its_size_and_the_papers_is_more_cautious():
    rng, cells, ours, papers = np.random.default_rng(0), np.ones((1, 2, 3), bool), [], []
    for seed in range(400):
        sampling = Sampling.of(
            subjects(300), rng.normal(size=(300, 2, 3)) + 2 * rng.normal(size=(300, 1, 1))
        )
        ours.append(bands(contrast(sampling, 1, "difference"), 0.95, 500, seed).all_zero(cells))
        papers.append(bands(sampling, 0.95, 500, seed).all_flat(cells))
    assert stats.kstest(ours, "uniform").pvalue > 0.01
    assert np.mean(np.array(papers) < 0.05) < 0.01


def test_the_spread_of_repeats_joins_the_error():
    sampling = Sampling(np.zeros((1, 1, 1)), np.full((1, 1, 1, 1), 3.0))
    assert sampling.widened(np.array([-4.0, 4.0]).reshape(2, 1, 1, 1)).std_error.item() == 5


def test_a_risk_is_projected_onto_a_rising_path():
    estimate = np.array([-0.02, 0.3, 0.1, np.nan, 1.2]).reshape(1, 5, 1)
    found = bands(Sampling(estimate, np.full((1, 1, 5, 1), 0.05)), 0.95, 100, 0)
    shown = constrained(found, "risk", np.ones((1, 5, 1)))
    np.testing.assert_allclose(shown.estimate.ravel(), [0, 0.2, 0.2, np.nan, 1])


def test_diagnostics_by_hand():
    # One subject ends at step 0, one finishes and one leaves.
    treatment = np.array([[1, 0], [1, 1], [0, 0]], bool)
    outcome = np.array([[1, np.nan], [0, 0], [np.nan, np.nan]])
    panel = make_panel(np.array([1, 2, 1]), treatment, outcome, np.array([True, False, False]))
    half, ones = np.full((3, 2), 0.5), np.ones((3, 2))
    gates, grid = (
        Gates(half, half, ones, ones).prepared(panel, 0.01),
        Grid(np.array([1]), np.array([3.0])),
    )
    parts = [
        weight_sums(panel.take(rows), grid, gates.map(itemgetter(rows)), Bounds(2, 0.01), 3)
        for rows in ([0], [1, 2])
    ]
    found = diagnose(panel, grid, added(parts), np.zeros((1, 2)))
    # Each treated step multiplies a weight by 1.5 / 0.5, so the weights are 3, 9 and 0.
    expected = {
        "observed": 2,
        "ess": 144 / 90,
        "mean_weight": 4,
        "max_weight": 9,
        "capped": 1 / 3,
        "floored": 0,
    }
    assert {name: getattr(found, name).item() for name in expected} == pytest.approx(expected)


def test_a_band_is_widened_for_a_cell_that_rests_on_few():
    sampling = Sampling(np.full((1, 1, 3), 2.5), np.eye(3).reshape(3, 1, 1, 3))
    plain = bands(sampling, 0.95, 4000, 0)
    wide = bands(sampling, 0.95, 4000, 0, np.array([[[1e9, 120, 9]]]))
    normal = (plain.band_high - 2.5).ravel()[0]
    expected = [normal, stats.t.ppf(stats.norm.cdf(normal), 40), 1.1 * normal]
    assert (wide.band_high - 2.5).ravel() == pytest.approx(expected)
    assert (wide.conf_high == plain.conf_high).all()
    for cell, low in zip(np.eye(3, dtype=bool), wide.band_low.ravel(), strict=True):
        assert (wide.all_zero(cell[None, None]) < 0.05) == (low > 0)
