"""Faded weights: by enumeration on a Markov law, and against simulated truths."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy.special import expit

import deepinc
from deepinc.estimation import Gates, Grid, StepOutcomes, influence_values
from deepinc.estimation.memory.fading import Fading, faded_weights, forgetting
from deepinc.estimation.recursion import Recursion
from deepinc.estimation.weights import Bounds
from deepinc.learners.regression.ridge import Fitted
from deepinc.simulation.scenarios import diary
from deepinc.simulation.world import Scenario

from helpers import LINEAR, QUICK, ROLES, balanced, errors_in_se, simulate
from law import make_panel, shifted

# The state x is 0 or 1. Arrays are indexed by x, and then by the treatment.
START, PI = np.array([0.6, 0.4]), np.array([0.35, 0.6])
NEXT = expit(np.array([[-0.5, -1.4], [1.0, 0.1]]))
MEAN, STAY = np.array([[1.0, 0.2], [2.5, 1.0]]), np.array([[0.9, 0.8], [0.7, 0.85]])


def regressions(steps, delta):
    """The true m at each step, and psi."""
    q, m = shifted(PI, delta), [MEAN]
    for _ in range(steps):
        value = (1 - q) * m[0][:, 0] + q * m[0][:, 1]
        m.insert(0, (1 - NEXT) * value[0] + NEXT * value[1])
    return m[1:], START @ value


def paths(steps, stay):
    """Every path as a subject, whose weight is its chance; and the states."""
    rows, chances = [], []
    for length in range(1, steps + 1):
        for path in product(product((0, 1), repeat=2), repeat=length):
            x, a = np.transpose(path)
            chance = START[x[0]] * np.where(a, PI[x], 1 - PI[x]).prod() * stay[x, a][:-1].prod()
            chance *= np.where(x[1:], NEXT[x, a][:-1], 1 - NEXT[x, a][:-1]).prod()
            for finishes in (0, 1)[: 1 + (length == steps)]:
                y = MEAN[x, a] + np.where(np.arange(length) < length - 1 + finishes, 0, np.nan)
                blank = np.full((3, steps - length), np.nan)
                rows.append(np.hstack([[x, a, y], blank]))
                chances.append(chance * (stay[x, a][-1] if finishes else 1 - stay[x, a][-1]))
    rows, chances = np.array(rows), np.array(chances)
    x, a, y = rows[chances > 0].swapaxes(0, 1)
    panel = make_panel((~np.isnan(x)).sum(1), a == 1, y)
    return replace(panel, weights=chances[chances > 0]), (x == 1) * 1


def phi(steps, delta, memory, m, stay=STAY, cap=np.inf):
    panel, x = paths(steps, stay)
    ones, grid = np.ones(x.shape), Grid([steps - 1], [delta])
    gates = Gates(PI[x], stay[x, panel.treatment * 1], ones, ones).prepared(panel, 1e-6)

    def project(step, values):
        rows = panel.present[:, step]
        state, chance = x[rows, step], panel.weights[rows]
        return (np.bincount(state, chance * values[:, 0]) / np.bincount(state, chance))[state, None]

    faded = faded_weights(panel, grid, gates, np.array([memory * 1.0]), cap, project, panel.n)
    outcomes = (
        StepOutcomes(s, *m[s][x[panel.present[:, s], s]].T[..., None, None])
        for s in range(steps - 1, -1, -1)
    )
    return influence_values(panel, grid, gates, outcomes, faded=faded)[:, 0, 0], panel.weights


@pytest.mark.parametrize("memory", [1, 2, 7, np.inf])
@pytest.mark.parametrize("cap", [np.inf, 1.2])
def test_the_mean_is_right_for_any_fading_and_any_m_of_the_state(memory, cap):
    wrong = np.random.default_rng(0).normal(size=(4, 2, 2))
    for delta in (0.3, 2.0):
        values, chances = phi(4, delta, memory, wrong, cap=cap)
        assert values @ chances == pytest.approx(regressions(4, delta)[1], abs=1e-12)


def variance(steps, delta, memory):
    """Of phi with the true m and no dropout, by the first two moments of W in each state."""
    (m, truth), fade, q = regressions(steps, delta), 1 - 1 / memory, shifted(PI, delta)
    chance, w = np.column_stack([1 - PI, PI]), np.column_stack([(1 - q) / (1 - PI), q / PI])
    move, values = np.stack([1 - NEXT, NEXT], -1), [(chance * w * part).sum(1) for part in m]
    total, (mass, first, second) = START @ (values[0] - truth) ** 2, (START,) * 3
    for s in range(steps):  # the terms of phi are uncorrelated
        after = values[s + 1] if s + 1 < steps else MEAN[..., None]
        gap = (move * (after - values[s][:, None, None]) ** 2).sum(-1)
        total += second @ (chance * w**2 * gap).sum(1)
        mass, first, second = (
            np.einsum("x,xa,xay->y", moment, chance * w**k, move)
            for k, moment in enumerate((mass, first, second))
        )
        second = fade**2 * second + (1 - fade**2) * first**2 / mass
    return total


def test_the_variance_stays_bounded():
    for steps, memory in product((2, 5), (3, np.inf)):
        m, truth = regressions(steps, 3.0)
        values, chances = phi(steps, 3.0, memory, m, stay=np.ones((2, 2)))
        assert (values - truth) ** 2 @ chances == pytest.approx(variance(steps, 3.0, memory))
    assert variance(1000, 3.0, 3) == pytest.approx(variance(100, 3.0, 3))
    assert variance(100, 3.0, np.inf) > 1e6 * variance(100, 3.0, 3)


class LeansOnTheTotal:
    """Regressions that give the same `credit` to every treatment, past or to come."""

    def __init__(self, panel, credit):
        self.panel, self.credit = panel, credit
        self.before = panel.treatment.cumsum(1) - panel.treatment

    def by_arm(self, target):
        s, deltas = target.step, target.deltas
        ahead = (target.horizons - s)[:, None] * deltas / (1 + deltas)
        before = self.before[self.panel.present[:, s], s, None, None]
        return [self.credit * (before + arm + ahead) for arm in (0, 1)]

    def state(self, step):
        return np.zeros((self.panel.present[:, step].sum(), 1))


def coin_flips(outcome, steps, credit, n=2000):
    """A fit with those regressions. The first subject has a terminal event, ten steps early."""
    rng, first = np.random.default_rng(0), np.arange(n) == 0
    treated, length = rng.random((n, steps)) < 0.5, steps - 10 * first
    y = np.where(np.arange(steps) < length[:, None], outcome(treated, rng), np.nan)
    panel, ones = make_panel(length, treated, y, ended=first), np.ones((n, steps))
    return Fitted(
        panel, n // 2, Gates(ones / 2, ones, ones, ones), LeansOnTheTotal(panel, credit), 0.0
    )


@pytest.mark.usefixtures("no_balance_check")
def test_an_error_in_a_slow_summary_does_not_add_up_over_the_steps():
    # Only the last treatment counts. The false credit would come to 200 * 0.25 * 0.01.
    fit = coin_flips(lambda a, rng: a + rng.normal(size=a.shape), 200, credit=0.01)
    found, _ = Fading().evaluate(fit, Grid([199], [3.0], memory=2), Bounds(np.inf, 0.01), 2000)
    values = found["influence"]
    assert abs(values.mean() - 0.75) < 2.5 * values.std() / np.sqrt(len(values)) < 0.2


def test_an_outcome_that_accumulates_keeps_the_learners_regressions():
    fit = forgetting(coin_flips(lambda a, _: a.cumsum(1), 30, credit=1), 2)
    *_, first = Recursion(fit, Grid([29], [1.5], memory=2)).outcomes()
    np.testing.assert_allclose(first.treated, 1 + 29 * 0.6, rtol=1e-6)


def fit(scenario, n=600, **options):
    world = scenario.draw(n, 1)
    return deepinc.fit(world.table(), **world.roles(), **LINEAR | {"horizons": "last"} | options)


DIARY = Scenario(diary, 45)


@pytest.fixture(scope="module")
def exact():
    return fit(DIARY, lags=1, deltas=[0.33, 1, 3])


@pytest.fixture(scope="module")
def faded(exact):
    return exact.estimate(memory=4)


def test_memory_rescues_a_long_study(exact, faded):
    assert (exact.tidy()["ess"] < 50).tolist() == [True, False, True]
    assert any("window=" in text and "memory=7" in text for text in exact.warnings)
    assert faded.tidy()["reliable"].all()
    assert np.abs(errors_in_se(faded.tidy(), DIARY.truth([0.33, 1, 3], 20_000)[-1])).max() < 2.5
    assert faded.tests().set_index("hypothesis")["p_value"]["no lasting effects"] > 0.01


@pytest.mark.figures
def test_the_other_memories_run_from_this_one_to_the_exact_weights(exact, faded, tmp_path):
    others = deepinc.load(faded.save(tmp_path))._record.other_memories.set_index("memory")[
        "estimate"
    ]
    assert others[4].tolist() == pytest.approx(faded.tidy()["estimate"][[0, 2]].tolist())
    assert others[np.inf].tolist() == pytest.approx(exact.tidy()["estimate"][[0, 2]].tolist())
    assert deepinc.load(tmp_path).estimate(draws=500).tests().equals(faded.tests())
    page = (tmp_path / "report.html").read_text()
    assert 'id="memory"' in page
    assert "more than about 4 steps ago" in page


def test_an_effect_that_lasts_through_a_covariate_is_flagged():
    result = fit(Scenario(partial(diary, lasting=0.03), 45), memory=4, lags=1)
    assert result.tidy()["reliable"].tolist() == [False, True, False]
    assert any("lasting effects" in text for text in result.warnings)


def test_early_horizons_keep_the_exact_weights_with_a_network(clinic):
    result = deepinc.fit(clinic[0], **clinic[1], **QUICK, learner="neural")
    faded = result.estimate(memory=1)
    assert faded.tidy()[:6]["estimate"].tolist() == pytest.approx(result.tidy()[:6]["estimate"])
    assert (faded.tidy()["ess"][[6, 8]] > result.tidy()["ess"][[6, 8]]).all()
    assert any("changes nothing" in text for text in result.estimate(memory=2).warnings)


@pytest.mark.parametrize("name", ["survey", "survival"])
def test_with_both_gates_or_events_and_a_window_weights_and_clusters(name):
    table, roles = simulate(name, 2500, steps=6)
    table = table.assign(site=table["subject"] // 5, w=1 + table["subject"] % 3)
    options = LINEAR | {"cluster": "site", "weights": "w", "window": [3, 6], "horizons": "last"}
    result = deepinc.fit(table, **roles, **options, memory=2)
    truth = replace(deepinc.simulation.scenarios.SCENARIOS[name], steps=6)
    truth = truth.truth([0.5, 1, 2], 100_000, window=(2, 5))[-1]
    assert np.abs(errors_in_se(result.tidy(), truth)).max() < 2.5
    for words in ("little power", "keep the whole history"):
        assert any(words in text for text in result.warnings) == (name == "survival")


def test_what_cannot_be_faded_is_refused(clinic):
    for options, words in (
        ({"memory": 0}, "from 1 to"),
        ({"memory": 3, "estimator": "ipw"}, "ipw"),
    ):
        with pytest.raises(deepinc.InputError, match=words):
            deepinc.fit(clinic[0], **clinic[1], **QUICK, **options)


def test_the_plan_agrees_with_the_closed_form_where_the_cap_is_idle():
    row = deepinc.plan(10**6, 200, 0.4, [2], memory=3).iloc[0]
    square = (1 - 4 / 9) / (1 - 4 / 9 * row["growth"])
    assert row["memory_ess"] == pytest.approx(10**6 / (row["growth"] * square), rel=1e-3)


def lasting_p(table, **options):
    options = ROLES | LINEAR | {"horizons": "last", "lags": 1, "memory": 2} | options
    return deepinc.fit(table, **options).tests()["p_value"].iloc[-1]


def walks(n, steps):
    """A table, and each row's treatments so far less the number expected."""
    table = balanced(n, steps)
    return table, (table["a"] - 0.5).groupby(table["id"]).cumsum()


def test_lasting_effects_that_cancel_over_subgroups_are_found():
    table, total = walks(1000, 20)
    table["g"] = table["id"] % 2
    table["y"] += 0.2 * (2 * table["g"] - 1) * total
    assert lasting_p(table, by="g") < 0.01 < lasting_p(table, baseline=["g"])


def test_a_lasting_effect_on_a_competing_event_is_found():
    (table, total), rng = walks(3000, 15), np.random.default_rng(1)
    competes = rng.random(len(table)) < expit(total - 3.5)
    table["y"] = np.where(rng.random(len(table)) < 0.03, 1, 2 * competes)
    assert lasting_p(table, event=1, competing=2) < 0.01


def test_the_test_runs_with_more_terms_than_rows():
    table, total = walks(300, 5)
    noise = {f"z{j}": z for j, z in enumerate(np.random.default_rng(1).normal(size=(60, 1500)))}
    table = table.assign(y=(table["y"] + 5 * total).where(table["time"] == 5), **noise)
    assert lasting_p(table, covariates=list(noise)) < 0.01
