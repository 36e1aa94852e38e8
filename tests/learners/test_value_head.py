"""The value head and its lambda-returns, against a known m."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import deepinc
from deepinc.learners.history.scaling import Scaling
from deepinc.learners.neural import losses
from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.losses import Columns, lambda_returns
from deepinc.learners.neural.network import Network
from deepinc.learners.neural.prediction import Networks
from deepinc.learners.protocol import Task
from deepinc.learners.sparse.model import SparseModel
from deepinc.settings import Settings

from helpers import ROLES, balanced, read
from law import CHANCES, PATHS, make_panel, on_paths


def returns(panel, propensity, m, horizon, delta, trace):
    """`m` is (n, T, 3): m(0), m(1) and m'."""
    batch = replace(
        Batch.of(SparseModel(Task(panel, 0), Scaling.fit(panel), {}), panel),
        outcome=torch.tensor(np.nan_to_num(panel.outcome)),
    )
    columns = Columns(torch.tensor([horizon]), torch.tensor([delta / (1 + delta)]).double(), trace)
    m = torch.tensor(m)[..., None]
    return lambda_returns(batch, torch.tensor(propensity), m[:, :, :2], m[:, :, 2], columns)[
        ..., 0
    ].numpy()


@pytest.mark.parametrize("trace", [0.0, 0.7, 1.0])
@pytest.mark.parametrize(("horizon", "delta"), [(1, 0.3), (2, 2.5)])
def test_at_the_true_m_the_returns_average_to_it(trace, horizon, delta):
    panel, gates, m = on_paths(horizon, delta)
    targets, errors = returns(panel, gates.propensity, m, horizon, delta, trace), defaultdict(list)
    for i, s in zip(*np.nonzero(panel.stays[:, :horizon]), strict=True):
        x, a = PATHS[i][s][:2]
        errors[PATHS[i][:s], x, a].append((targets[i, s] - m[i, s, a], CHANCES[i]))
    means = [np.average(e, weights=p) for e, p in (np.transpose(v) for v in errors.values())]
    assert len(means) >= 4
    np.testing.assert_allclose(means, 0, atol=1e-7)


def test_a_return_worked_by_hand():
    panel = make_panel(np.array([3]), np.array([[True, False, True]]), np.array([[0.0, 0, 10]]))
    m = np.array([[[0.0, 0, 0], [1, 2, 0], [3, 4, 0]]])
    # pi = 1/2 and delta = 3 give q = 3/4, and w = 3/2 if treated and 1/2 if not.
    last = 3.75 + 0.8 * 1 * (10 - 4)
    first = 1.75 + 0.8 * 0.5 * (last - 1)
    assert returns(panel, np.full((1, 3), 0.5), m, 2, 3, 0.8)[0] == pytest.approx([first, last, 10])


@pytest.mark.usefixtures("no_balance_check")
def test_the_trained_head_finds_m_before_any_refit():
    """x' = 0.8 x + a + noise, with a coin for a, and y = x. So m is linear in x, a and q."""
    rng, n, frames = np.random.default_rng(0), 3000, []
    x = rng.normal(size=n)
    for time in range(4):
        a = rng.integers(0, 2, n)
        frames.append(pd.DataFrame({"id": range(n), "time": time, "x": x, "a": a, "y": x}))
        x = 0.8 * x + a + rng.normal(0, 0.3, n)
    panel = deepinc.check(pd.concat(frames), **ROLES).panel
    learner, task = Settings(learner="neural").chosen_learner(), Task(panel, 0)
    state = learner.fit(task)
    ensemble = Networks.of(SparseModel.from_state(task, state), learner.options, state, panel)
    (network,), scaling = ensemble.value_networks(), ensemble.base.scaling
    q = np.array([0.2, 0.5, 0.8])
    with torch.no_grad():
        loadings = network.loadings(
            torch.tensor([0]), torch.tensor([3] * 3), torch.tensor(q).float()
        )
        m = (network(ensemble.data).factors[:, 0] @ loadings[0].T).numpy()
    truth = 0.8**3 * panel.covariates[:, :1] + 0.64 * np.array([[0], [1]]) + 1.8 * q
    error = np.sqrt(np.mean((m * scaling.spread + scaling.centre - truth) ** 2))
    assert error < 0.1  # to miss the treatment would cost 0.32, and to miss delta 0.44


def test_the_returns_follow_the_networks_propensity_and_not_its_bases(monkeypatch):
    panel, seen = read(balanced()).panel, []
    base = SparseModel.fit(Task(panel, 0))
    batch = Batch.of(base, panel)
    network = Network(Settings().chosen_learner().options, base, batch)
    torch.nn.init.constant_(network.propensity.bias, 2.0)
    monkeypatch.setattr(
        losses, "lambda_returns", lambda *a: seen.append(a[1]) or lambda_returns(*a)
    )
    columns = Columns(torch.tensor([2]), torch.tensor([0.7]), 1.0)
    losses.head_loss("value", network, batch, network(batch), columns)
    torch.testing.assert_close(seen[0].logit(), batch.base_propensity.logit() + 2)
