"""gaps=carry, against an enumerated law.

A path has an entry for each step: (a, y) for a visit, or MISSED. Its table has one subject for each
path, weighted by its chance, and a tree fits such a table exactly.
"""

from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.tree import DecisionTreeRegressor

import deepinc

from helpers import LINEAR, QUICK, ROLES, balanced, errors_in_se, read

T, DELTA, MISSED = 4, 3.0, "missed"


def histories(past=(), p=1.0):
    """People miss visits after a bad outcome, and more so once they have missed one."""
    if len(past) == T:
        yield past, p
        return
    was, bad = next((v for v in reversed(past) if v != MISSED), (0, 0))
    misses = expit(-1.2 + 1.5 * bad - 0.6 * was + 0.8 * (past[-1] == MISSED)) if past else 0
    if past:
        yield from histories((*past, MISSED), p * misses)
    for a, y in product((0, 1), repeat=2):
        pi = expit(-0.5 + 1.2 * bad + 0.9 * was)
        risk = expit(-0.3 + 1.4 * bad - 1.1 * a - 0.3 * was + 0.5 * past.count(MISSED))
        chance = (1 - misses) * (pi if a else 1 - pi) * (risk if y else 1 - risk)
        yield from histories((*past, (a, y)), p * chance)


def recorded(history):
    """Visits that are missed to the end cannot be told from leaving."""
    return recorded(history[:-1]) if history[-1] == MISSED else history


PATHS = [recorded(history) for history, _ in histories()]
CHANCES = np.array([p for _, p in histories()])
TABLE = pd.DataFrame(
    [
        (i, s, *visit, CHANCES[i])
        for i, path in enumerate(PATHS)
        for s, visit in enumerate(path)
        if visit != MISSED
    ],
    columns=["id", "time", "a", "y", "chance"],
)
VISITS = list(product((0, 1), repeat=2))


def psi(chances, horizon):
    """Forwards: nobody leaves, delta acts at the visits attended, and all attend the horizon."""
    mass = defaultdict(float)
    for path, p in zip(PATHS, chances, strict=True):
        for s in range(len(path)):
            mass[path[: s + 1]] += p

    def value(past):
        masses = {visit: mass[(*past, visit)] for visit in VISITS}
        arms = [masses[a, 0] + masses[a, 1] for a in (0, 1)]
        odds = np.array([arms[0], DELTA * arms[1]])
        attended = sum(
            odds[a] / odds.sum() * masses[a, y] / arms[a]
            * (y if len(past) == horizon else value((*past, (a, y))))
            for a, y in VISITS
        )  # fmt: skip
        if len(past) in (0, horizon):
            return attended
        absent = mass[(*past, MISSED)]
        return (sum(arms) * attended + absent * value((*past, MISSED))) / (sum(arms) + absent)

    return value(())


@pytest.fixture(autouse=True)
def every_component(monkeypatch):
    monkeypatch.setattr("deepinc.learners.tabular.learner._SMALLEST_COMPONENT", 0)


def exact_fit(estimator="plugin", regressor=None):
    roles = {name: ROLES[name] for name in ("id", "time", "treatment", "outcome")}
    learner = DecisionTreeRegressor(), regressor or DecisionTreeRegressor()
    options = {"deltas": [DELTA], "cap": False, "draws": 100, "resamples": 10, "learner": learner}
    return deepinc.fit(
        TABLE, **roles, **options, weights="chance", gaps="carry", estimator=estimator
    )


@pytest.mark.parametrize(
    ("estimator", "regressor"), [("plugin", None), ("plugin", DummyRegressor()), ("gcomp", None)]
)
@pytest.mark.usefixtures("no_balance_check")
def test_the_gates_alone_and_the_regressions_alone_give_the_truth(estimator, regressor):
    truth = [psi(CHANCES, horizon) for horizon in range(T)]
    np.testing.assert_allclose(exact_fit(estimator, regressor).tidy()["estimate"], truth, atol=1e-6)


@pytest.mark.shapes
def test_phi_less_psi_is_the_gateaux_derivative():
    record = exact_fit()._record
    phi, step = dict(zip(record.panel.ids, record.fitted.influence[..., -1], strict=True)), 1e-8
    gappy = [i for i, path in enumerate(PATHS) if MISSED in path or len(path) < T]
    for i, horizon in product(np.random.default_rng(0).choice(gappy, 12), (1, 2, 3)):
        direction = (np.arange(len(PATHS)) == i) - CHANCES
        up, down = (psi(CHANCES + sign * step * direction, horizon) for sign in (1, -1))
        slope = (up - down) / (2 * step)
        assert phi[str(i)][horizon] - psi(CHANCES, horizon) == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize(
    "options", [QUICK, QUICK | {"estimator": "sdr", "learner": "sparse"}, LINEAR]
)
@pytest.mark.usefixtures("no_balance_check")
def test_the_learners_find_the_truth_in_a_sample(options):
    drawn = pd.DataFrame({"path": np.random.default_rng(0).choice(len(PATHS), 5000, p=CHANCES)})
    table = drawn.reset_index().merge(TABLE.rename(columns={"id": "path"}))
    roles = ROLES | {"id": "index", "covariates": [], "gaps": "carry"}
    result = deepinc.fit(table, **roles, **options | {"deltas": [DELTA]})
    truth = [psi(CHANCES, horizon) for horizon in range(T)]
    assert np.abs(errors_in_se(result.tidy(), truth)).max() < 3
    assert result.diagnostics()["mean_weight"].between(0.93, 1.07).all()
    assert result.scores().set_index("head")["skill"]["attending"] > 0.03


@pytest.mark.shapes
def test_a_missed_visit_holds_what_was_last_seen_and_survives_saving(tmp_path):
    table = balanced(40, 5).drop([1, 2, 4, 8])
    panel, rows = read(table, gaps="carry").panel, table.query("id == 0")
    assert (panel.length[0], panel.eligible[0].tolist()) == (4, [True, False, False, True, False])
    np.testing.assert_array_equal(panel.covariates[0, :4, 0], rows["x"].iloc[[0, 0, 0, 1]])
    np.testing.assert_array_equal(panel.covariates[0, :4, 1], [0, 1, 2, 0])
    np.testing.assert_array_equal(panel.treatment[0, :4], rows["a"].iloc[[0, 0, 0, 1]])
    result = deepinc.fit(table, **ROLES, **QUICK, gaps="carry", folder=tmp_path)
    assert deepinc.load(tmp_path).estimate().tidy().equals(result.tidy())
    assert "at every visit attended" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_rows_at_the_end_with_only_a_covariate_are_leaving():
    table = balanced().astype({"a": float})
    table.loc[[1, 2], ["a", "y"]] = np.nan
    for gaps in ("carry", "refuse"):
        study = read(table, gaps=gaps)
        assert (study.panel.length[0], study.audit.warnings) == (1, [])


def registry(n=3000):
    """A hazard of 0.1. Half the visits are missed, and a last row gives the status alone."""
    table, rng = balanced(n, 6).astype({"a": float}), np.random.default_rng(1)
    table["y"] = (rng.random(len(table)) < 0.1) * 1
    table = table[table.groupby("id")["y"].cumsum() - table["y"] == 0]
    missed = (rng.random(len(table)) < 0.5) & (table["time"] > 1)
    table.loc[missed, ["x", "a"]] = np.nan
    return table[~missed | ~table["id"].duplicated(keep="last")]


@pytest.mark.parametrize("until", [None, 4])
def test_an_event_is_followed_through_missed_visits(until):
    table = registry()
    with pytest.raises(deepinc.InputError, match="gaps=carry keeps them"):
        read(table, event=[1])
    result = deepinc.fit(table, **ROLES, **LINEAR, event=[1], gaps="carry", until=until)
    risk = (table.groupby("time")["y"].sum().cumsum() / 3000)[:until]
    np.testing.assert_allclose(result.tidy().query("delta == 1")["estimate"], risk, atol=1e-12)
    assert not any("inflates" in text for text in result.warnings)


def test_closing_rows_for_events_alone_are_said_to_inflate_the_risk():
    with pytest.warns(deepinc.DeepincWarning, match="inflates the risk"):
        read(registry(300).query("a == a or y == 1"), event=[1], gaps="carry")
