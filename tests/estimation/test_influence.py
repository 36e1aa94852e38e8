"""The influence values, against a law whose paths are enumerated."""

from inspect import isabstract

import numpy as np
import pytest
from jaxtyping import TypeCheckError

import deepinc
from deepinc.estimation import Gates, Grid, Sampling, StepOutcomes, bands, influence_values
from deepinc.estimation.policies.policy import Policy

from law import CHANCES, PATHS, POLICIES, Nuisances, g_formula, make_panel, phi, rule

pytestmark = pytest.mark.shapes


def test_every_policy_is_under_the_contract_below():
    def kinds(base):
        return {k for sub in base.__subclasses__() for k in kinds(sub) | {sub} if not isabstract(k)}

    assert kinds(Policy) == {type(policy) for policy, *_ in POLICIES.values()}


@pytest.mark.parametrize("policy", POLICIES)
def test_the_mean_is_the_g_formula(policy):
    for horizon, delta in [(0, POLICIES[policy][2][0]), *((2, d) for d in POLICIES[policy][2])]:
        truth = g_formula(horizon, rule(delta, policy=policy))
        assert CHANCES @ phi(horizon, delta, policy=policy) == pytest.approx(truth, abs=1e-12)


@pytest.mark.parametrize("where", [{"window": (1, 1)}, {"window": (0, 1)}, {"only_x": True}])
def test_delta_may_differ_by_row(where):
    truth = g_formula(2, rule(3, **where))
    assert abs(truth - g_formula(2, rule(3))) > 0.01
    assert CHANCES @ phi(2, 3, **where) == pytest.approx(truth, abs=1e-12)


@pytest.mark.parametrize(
    "where", [*({"policy": p} for p in POLICIES), {"window": (0, 1), "only_x": True}]
)
def test_phi_less_psi_is_the_gateaux_derivative(where):
    horizon, delta = 2, POLICIES[where.get("policy", "tilt")][2][0]

    def psi(chances):
        return Nuisances(chances, horizon, rule(delta, **where)).onward(())

    centred, step = phi(horizon, delta, **where) - psi(CHANCES), 1e-8
    short = [i for i, path in enumerate(PATHS) if len(path) == 1][:4]
    for i in [*short, *np.random.default_rng(0).choice(len(PATHS), 12, p=CHANCES)]:
        direction = (np.arange(len(PATHS)) == i) - CHANCES
        slope = (psi(CHANCES + step * direction) - psi(CHANCES - step * direction)) / (2 * step)
        assert centred[i] == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("horizon", [1, 2])
def test_an_error_of_epsilon_biases_by_epsilon_squared(horizon):
    truth = g_formula(horizon, rule(2.5))
    small, large = (CHANCES @ phi(horizon, 2.5, error=e) - truth for e in (1e-4, 1e-3))
    assert large / small == pytest.approx(100, rel=0.02)


@pytest.mark.parametrize("wrong", ["m", "omega"])
def test_one_of_m_and_omega_may_be_wrong(wrong):
    assert CHANCES @ phi(2, 2.5, error=0.2, wrong=wrong) == pytest.approx(g_formula(2, rule(2.5)))


@pytest.mark.parametrize("policy", ["risk", "shift"])
def test_a_map_is_doubly_robust_and_a_tilt_is_not(policy):
    def bias(policy, wrong, cap=np.inf):
        delta = POLICIES[policy][2][0]
        found = phi(2, delta, cap=cap, policy=policy, error=0.2, wrong=wrong)
        return abs(CHANCES @ found - g_formula(2, rule(delta, policy=policy)))

    assert bias(policy, "m") < 1e-12
    assert bias(policy, "pi omega", cap=1.5) < 1e-12
    assert bias(policy, "pi m") > 1e-3
    assert bias("tilt", "pi") > 1e-3


def test_the_cap_changes_phi_but_adds_no_bias():
    capped = phi(2, 4, cap=1.5)
    assert np.abs(capped - phi(2, 4)).max() > 1
    assert CHANCES @ capped == pytest.approx(g_formula(2, rule(4)), abs=1e-12)


def theorem_4_1(delta, a, r_next, y, pi, omega, m0, m1):
    """For one subject, as the paper prints it."""
    total, product, r = 0.0, 1.0, 1.0
    for s in range(len(a)):
        base = delta * pi[s] + 1 - pi[s]
        product *= (delta * a[s] + 1 - a[s]) / base * r / omega[s]
        bracket = (
            (m1[s] - m0[s]) * delta * (a[s] - pi[s]) * omega[s] / base
            + delta * m1[s] * (pi[s] * omega[s] - a[s] * r_next[s])
            + m0[s] * ((1 - pi[s]) * omega[s] - (1 - a[s]) * r_next[s])
        )
        total += bracket * product / (delta * a[s] + 1 - a[s])
        r = r_next[s]
    return total + product * y * r_next[-1]


def test_with_one_gate_it_is_the_papers_theorem():
    rng, n, steps = np.random.default_rng(1), 60, 4
    stays = np.cumprod(rng.random((n, steps)) < 0.8, axis=1)
    length = np.minimum(stays.sum(1) + 1, steps)
    a, y = rng.integers(0, 2, (n, steps)), rng.normal(size=(n, steps))
    pi, omega = rng.uniform(0.2, 0.9, (2, n, steps))
    grid = Grid(np.array([0, 2, 3]), np.array([0.4, 3.0]))
    m = rng.normal(size=(2, n, steps, 3, 2))
    panel = make_panel(length, a == 1, np.where(stays, y, np.nan))
    outcomes = [StepOutcomes(s, *m[:, length > s, s, -len(grid.ahead(s)) :]) for s in range(steps)]
    gates = Gates(pi, omega, *np.ones((2, n, steps))).prepared(panel, 0.01)
    found = influence_values(panel, grid, gates, outcomes[::-1])
    for i, h, d in np.ndindex(found.shape):
        upto = slice(grid.horizons[h] + 1)
        given = a[i, upto], stays[i, upto], y[i, grid.horizons[h]], pi[i], omega[i]
        assert found[i, h, d] == pytest.approx(
            theorem_4_1(grid.deltas[d], *given, *m[:, i, :, h, d]), abs=1e-11
        )


def test_bad_predictions_from_elsewhere_are_refused():
    panel = make_panel(np.full(3, 1), np.ones((3, 1), bool), np.ones((3, 1)))
    grid, ones = Grid(np.array([0]), np.ones(1)), np.ones((3, 1))
    with pytest.raises(deepinc.InputError, match="propensity must be probabilities"):
        Gates(ones * np.nan, ones, ones, ones).prepared(panel, 0.01)
    for outcomes in ([], [StepOutcomes(0, *np.ones((2, 2, 1, 1)))]):
        with pytest.raises(deepinc.InputError, match="step 0"):
            influence_values(panel, grid, Gates(ones, ones, ones, ones), outcomes)
    with pytest.raises(deepinc.InputError, match="no horizon 1"):
        influence_values(panel, Grid([1], [1]), Gates(ones, ones, ones, ones), [])
    for horizons, deltas, message in (([1, 0], [1], "rising order"), ([0], [-1], "from 0 to inf")):
        with pytest.raises(deepinc.InputError, match=message):
            Grid(horizons, deltas)
    with pytest.raises(deepinc.InputError, match="level must be"):
        bands(Sampling.of(panel, ones[..., None]), 95, 100, 0)


def test_the_shapes_in_the_annotations_are_checked():
    with pytest.raises(TypeCheckError):
        StepOutcomes(0, np.ones((2, 1, 1)), np.ones((3, 1, 1)))
