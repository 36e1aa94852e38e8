"""N and P by enumeration and by their Gateaux derivative; the analysis against simulated truths."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import deepinc
from deepinc.estimation import Grid
from deepinc.estimation.sensitivity.totals import Totals
from deepinc.estimation.weights import Bounds
from deepinc.learners.regression.ridge import Fitted
from deepinc.report.contents import Contents

import law
from helpers import DELTAS, LINEAR, ROLES, balanced, errors_in_se, simulate


@dataclass
class Saturated:
    """Means within each history, which under the law's own chances are the true regressions."""

    panel: object

    def by_arm(self, regression):
        return tuple(self._means(regression, 2, a) for a in (0, 1))

    def after_outcome(self, regression):
        return self._means(regression, 3)

    def _means(self, regression, size, arm=None):
        s, sums, mass = regression.step, defaultdict(float), defaultdict(float)
        present = np.flatnonzero(self.panel.present[:, s])
        for i, target in zip(present[regression.rows], regression.values, strict=True):
            key = law.PATHS[i][:s], law.PATHS[i][s][:size]
            sums[key], mass[key] = sums[key] + law.CHANCES[i] * target, mass[key] + law.CHANCES[i]
        rows = [
            law.PATHS[i][s][:size] if arm is None else (law.PATHS[i][s][0], arm) for i in present
        ]
        keys = [(law.PATHS[i][:s], row) for i, row in zip(present, rows, strict=True)]
        return np.array([sums[key] / mass[key] for key in keys])


def influence(horizon, delta, window):
    panel, gates, _ = law.on_paths(horizon, delta, window)
    totals = Totals(Fitted(panel, panel.n, gates, Saturated(panel), 0.0), Bounds(np.inf, 1e-6))
    slopes = totals.slopes(Grid([horizon], [delta], window))
    return np.column_stack([-slopes["confounding"][:, 0, 0], slopes["dropout"][:, 0, 0]])


def functionals(chances, horizon, chance_of):
    """N and P of any distribution over the paths, forwards from their definitions."""
    mass = law.Nuisances(chances, horizon, chance_of).mass

    def walk(past):
        added = lost = 0.0
        for x in (0, 1):
            share = mass[past, (x,)] / (mass[past, (0,)] + mass[past, (1,)])
            pi = mass[past, (x, 1)] / mass[past, (x,)]
            q = chance_of(pi, past, x)
            added += share * (q - pi)
            for a, chance in enumerate((share * (1 - q), share * q)):
                total, gone = mass[past, (x, a)], mass[past, (x, a, None, "left")]
                if len(past) == horizon:
                    lost += chance * mass[past, (x, a, None)] / total
                    continue
                for y in (None, 0, 1):
                    on, left = (mass[past, (x, a, y, fate)] for fate in ("on", "left"))
                    later = walk((*past, (x, a, y, "on")))
                    added += chance * (on + left * (y is not None)) / (total - gone) * later[0]
                    lost += chance * (left + on * later[1]) / total
        return np.array([added, lost])

    return walk(())


@pytest.mark.parametrize(
    ("horizon", "delta", "window"),
    [(0, 3.0, None), (1, 0.4, None), (2, 2.5, None), (2, 0.3, (1, 1))],
)
def test_n_and_p_have_the_right_mean_and_derivative(horizon, delta, window):
    values, rule = influence(horizon, delta, window), law.rule(delta, window)
    truth = functionals(law.CHANCES, horizon, rule)
    assert law.CHANCES @ values == pytest.approx(truth, abs=1e-6)
    for path in np.random.default_rng(0).choice(len(law.PATHS), 6, p=law.CHANCES):
        step = 1e-7 * ((np.arange(len(law.PATHS)) == path) - law.CHANCES)
        up, down = (functionals(law.CHANCES + sign * step, horizon, rule) for sign in (1, -1))
        assert values[path] - truth == pytest.approx((up - down) / 2e-7, abs=1e-4)


def world(n, seed, delta=1.0, confounding=0.0, dropout=0.0):
    """Three steps. Wanting treatment, and being lost, each move the final outcome unseen."""
    rng, rows = np.random.default_rng(seed), []
    x, a, hidden, here = np.zeros(n), np.zeros(n), np.zeros(n), np.ones(n, bool)
    for time in (1, 2, 3):
        x = 0.5 * x - 0.4 * a + rng.normal(size=n)
        pi, wish = expit(0.7 * x + 0.5 * a - 0.3), rng.random(n)
        hidden += confounding * ((wish < pi) - pi)
        a = 1.0 * (wish < law.shifted(pi, delta))
        rows.append(pd.DataFrame({"id": range(n), "time": time, "x": x, "a": a, "y": np.nan})[here])
        here = here & (rng.random(n) < expit(1.4 - 0.4 * x + 1.3 * a))
    y = 0.8 * x - 0.6 * a + hidden + dropout * ~here + rng.normal(0, 0.6, n)
    rows[-1]["y"] = np.where(here, y, np.nan)[rows[-1]["id"]]
    return pd.concat(rows, ignore_index=True), y.mean()


BROKEN = {"confounding": 0.5, "dropout": -1.2}


@pytest.mark.usefixtures("no_balance_check")
def test_intervals_cover_the_truth_when_both_assumptions_fail():
    truth, errors = [world(400_000, 999, delta, **BROKEN)[1] for delta in DELTAS], []
    for seed in range(40):
        result = deepinc.fit(world(1000, seed, **BROKEN)[0], **ROLES, **LINEAR | {"draws": 100})
        errors.append(
            [errors_in_se(r.tidy(), truth) for r in (result, result.sensitivity(**BROKEN))]
        )
    naive, shifted = np.swapaxes(errors, 0, 1)
    assert (np.abs(naive) < 1.96).mean() < 0.2
    assert 0.9 < (np.abs(shifted) < 1.96).mean() < 0.995
    assert np.abs(shifted.mean(0)).max() < 0.35


@pytest.fixture(scope="module")
def fitted():
    table = world(3000, 0)[0]
    table = table.assign(site=table["id"] // 20, w=1 + table["id"] % 3, g=table["id"] % 2)
    return deepinc.fit(table, **ROLES, **LINEAR, cluster="site", weights="w", by="g", repeats=2)


@pytest.mark.parametrize("kind", ["confounding", "dropout"])
def test_a_tipping_point_tips(fitted, kind):
    for _, row in fitted.tipping().iloc[[1, 2]].iterrows():

        def at(gamma, row=row):
            table = fitted.sensitivity(**{kind: gamma}).contrast()
            return table[(table["group"] == row["group"]) & (table["delta"] == row["delta"])].iloc[
                0
            ]

        assert at(row[kind])["estimate"] == pytest.approx(0, abs=1e-9)
        assert at(row[f"{kind}_interval"])["p_value"] == pytest.approx(0.05)
        assert 0 < row[f"{kind}_interval"] / row[kind] < 1


def test_the_shift_is_labelled_saved_and_undone(fitted, cli, tmp_path):
    shifted = fitted.sensitivity(confounding=0.3, dropout=-0.5)
    assert shifted.tidy()[["confounding", "dropout"]].iloc[0].tolist() == [0.3, -0.5]
    assert "confounding = 0.3 and dropout = -0.5" in shifted.plot().get_title("left")
    assert shifted.sensitivity().tidy().equals(fitted.tidy())
    printed = cli("estimate", fitted.save("run"), "confounding=0.3", "dropout=-0.5")
    assert printed.startswith("Sensitivity analysis, with confounding = 0.3")
    assert (
        "lower by 0.5 than missing at random"
        in (tmp_path / "run/estimate_1/report.html").read_text()
    )
    assert "would vanish if" in (tmp_path / "run/report.html").read_text()
    pd.testing.assert_frame_equal(deepinc.load("run/estimate_1").contrast(), shifted.contrast())


def test_with_events_and_memory_the_slopes_are_the_simulated_ones():
    table, roles = simulate("survival", 4000, steps=6)
    result = deepinc.fit(table, **roles, **LINEAR, horizons="last", memory=2, window=[2, 6])
    slopes = [
        (result.sensitivity(**{kind: 0.01}).tidy()["estimate"] - result.tidy()["estimate"]) / 0.01
        for kind in ("confounding", "dropout")
    ]
    scenario = replace(deepinc.simulation.scenarios.SCENARIOS["survival"], steps=6)
    for d, delta in enumerate(DELTAS):
        run = scenario.draw(100_000, 5, delta=delta, window=(1, 5))
        alive, stayed, added = np.ones(run.n), np.ones(run.n), 0.0
        for row, chance in zip(run.rows, run.chances, strict=True):
            added += np.mean(alive * (row["treated"] - chance["propensity"]))
            stayed, alive = stayed * chance["retention"] ** alive, 1 - row["ended"]
        assert slopes[0][d] == pytest.approx(-added, abs=0.03)
        assert slopes[1][d] == pytest.approx(1 - stayed.mean(), abs=0.015)


def test_a_benchmark_undoes_most_of_the_bias_of_hiding_that_covariate():
    table = world(30_000, 0)[0]
    full, blind = (
        deepinc.fit(table, **ROLES | {"covariates": names}, **LINEAR) for names in (["x"], [])
    )
    gammas = full.benchmarks().set_index("covariate").loc["x"]
    before, after = (
        (result.tidy()["estimate"] - full.tidy()["estimate"]).abs()
        for result in (blind, blind.sensitivity(**gammas))
    )
    assert after.max() < 0.25 * before.max()


def test_what_has_no_meaning_is_refused_by_name(clinic):
    for name, words in (("gcomp", "g-computation"), ("finishers", "those who finished")):
        with pytest.raises(deepinc.InputError, match=words):
            deepinc.fit(clinic[0], **clinic[1], **LINEAR, estimator=name, dropout=1)
    table, roles = simulate("survey", 200, steps=2)
    with pytest.raises(deepinc.InputError, match="percentage points"):
        deepinc.fit(table, **roles, **LINEAR, confounding=5)


@pytest.mark.parametrize("question", [{"window": [5, 5], "horizons": "last"}, {"horizons": [1]}])
def test_a_benchmark_is_for_the_window_and_the_horizon(question):
    rng, table = np.random.default_rng(1), balanced(3000, 5)
    table["a"] = rng.random(len(table)) < expit(table["x"])
    table["y"] = rng.normal(table["x"])
    gap = table.groupby("a")["x"].mean().diff().iloc[-1]  # all that hiding x would leave
    found = deepinc.fit(table, **ROLES, **LINEAR, **question).benchmarks()
    assert found["confounding"][0] == pytest.approx(gap, rel=0.1)


def test_a_benchmark_is_not_shrunk_with_the_learner_in_a_small_study():
    rng, table = np.random.default_rng(0), balanced(80, 1)
    table["a"] = rng.random(80) < expit(2 * table["x"])
    table["y"] = rng.normal(0.2 * table["x"])
    hidden, adjusted = (
        np.linalg.lstsq(table[names].assign(one=1).astype(float), table["y"])[0][0]
        for names in (["a"], ["a", "x"])
    )
    found = deepinc.fit(table, **ROLES, **LINEAR | {"learner": "sparse"}).benchmarks()
    assert found["confounding"][0] == pytest.approx(hidden - adjusted, rel=0.02)


def test_a_shift_that_no_probability_allows_is_said():
    rng, table = np.random.default_rng(1), balanced(2000, 1)
    table["y"] = np.where(rng.random(2000) < 0.3, np.nan, rng.random(2000) < 0.2)
    result = deepinc.fit(table, **ROLES, **LINEAR)
    for gamma, possible in ((-0.25, False), (-0.15, True), (0.75, True), (0.85, False)):
        said = any("cannot hold" in text for text in result.sensitivity(dropout=gamma).warnings)
        assert said != possible


def test_what_is_saved_does_not_depend_on_what_was_asked_before(tmp_path):
    result = deepinc.fit(balanced(200), **ROLES, **LINEAR)
    before = np.load(result.save(tmp_path / "before") / "influence.npz").files
    result.tipping(), result.sensitivity(confounding=1).sensitivity()
    assert np.load(result.save(tmp_path / "after") / "influence.npz").files == before


def test_the_scale_of_the_outcome_leaves_the_other_standard_errors_alone():
    table = world(600, 0)[0]
    one, huge = (deepinc.fit(table.assign(y=k * table["y"]), **ROLES, **LINEAR) for k in (1, 1e13))
    pd.testing.assert_frame_equal(Contents(huge._record).shares, Contents(one._record).shares)
    points = [result.tipping()["confounding_interval"] for result in (one, huge)]
    np.testing.assert_allclose(points[1] / 1e13, points[0], rtol=1e-3)
