"""The sparse regression, against the coefficients that made its target."""

from itertools import count

import numpy as np
import pytest
from scipy.special import expit

from deepinc.learners.regression.newton import Likelihood
from deepinc.learners.regression.selection import fit_sparse


@pytest.mark.parametrize("binary", [False, True])
def test_the_sparse_fit_keeps_signal_whole_and_drops_noise(binary):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 30)).astype(np.float32)
    index = 0.5 + x[:, 0] - 0.7 * x[:, 1]
    y = 1.0 * (rng.random(8000) < expit(index)) if binary else index + rng.normal(size=8000)
    coef = fit_sparse(x, y, np.ones(8000), np.arange(30), np.full(30, 6.0), binary)
    np.testing.assert_allclose(coef[[0, 1, -1]], [1, -0.7, 0.5], atol=0.08)
    assert (np.abs(coef[2:-1]) > 1e-3).sum() <= 2


def test_a_sparse_regression_recovers_from_a_step_far_past_a_rare_event(monkeypatch):
    rng, steps, damped = np.random.default_rng(0), count(), Likelihood.damped
    x = rng.normal(size=(4000, 30)).astype(np.float32)
    y = 1.0 * (rng.random(4000) < expit(x[:, 0] - 4.5))

    def stranding(model, coef, step, precision):
        """With a thousand terms, a step can end on a plateau from which no other helps."""
        return damped(model, coef, step, precision) * (coef.max() < 99) + 300 * (next(steps) == 3)

    monkeypatch.setattr(Likelihood, "damped", stranding)
    coef = fit_sparse(x, y, np.ones(4000), np.arange(30), np.full(30, 7.0), True)
    np.testing.assert_allclose(coef, [1, *[0] * 29, -4.5], atol=0.35)
