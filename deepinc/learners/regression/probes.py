"""The basis in which the joint check looks for what the models missed."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array, lag, running
from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Probes
from deepinc.learners.history.components import leading_axes
from deepinc.learners.history.scaling import Scaling, z_scores
from deepinc.learners.regression.boosting import rough_fit

MAX_PROBE_COLUMNS = 250  # a wider table gives its leading components, as each column adds noise
# So many columns, in the order of how they go with what was learned, get their running extremes,
# and their products with each other.
_WITH_EXTREMES, _PAIRED = 30, 8
_PRODUCTS = 24
# Small, since what a model missed often lies in the difference between two columns that are alike.
_RIDGE = 0.02
_FADING = 0.75  # of a code's mark, with each step
_TRAINING_ROWS = 8000  # on which the basis is made orthonormal
_MAX_CELLS = 40_000_000  # of the basis: it limits the held-out subjects who are checked


def probes_of(panel: Panel, n_train: int, learned: Array, residuals: Array) -> Probes:
    """The basis for the held-out subjects, made orthonormal on the training subjects.

    It has each column with its running total and extremes, what was `learned`, and random products.
    Codes come as groups that are formed afresh. `residuals` are (n, T, 2), of the outcome and of
    the treatment; what trees find in those of the training subjects joins the basis too.
    """
    width = min(panel.covariates.shape[2] + panel.baseline.shape[1], MAX_PROBE_COLUMNS)
    checked = min(panel.n - n_train, max(_MAX_CELLS // (panel.steps * (2 * width + 150)), 200))
    trained = min(n_train, max(_TRAINING_ROWS // panel.steps, 300))
    subjects = np.append(
        np.linspace(0, n_train - 1, trained).astype(int), n_train + np.arange(checked)
    )
    of_codes = _code_groups(panel, subjects)
    panel, rng = panel.take(subjects), np.random.default_rng(0)
    scaling, present = Scaling.fit(panel.take(np.arange(trained))), panel.present[:trained]
    inputs = scaling(panel)
    x, fixed = inputs.arrivals(), inputs.baseline
    x = x @ leading_axes(x[:trained][present], MAX_PROBE_COLUMNS)
    fixed = fixed @ leading_axes(fixed[:trained], MAX_PROBE_COLUMNS)
    fixed = fixed[:, None].repeat(panel.steps, axis=1)
    learned, columns = learned[subjects], [x]
    if panel.steps > 1:
        leading = _leading(x, learned[:trained], present, _WITH_EXTREMES)
        columns += [running(x, np.add), running(leading, np.maximum), running(leading, np.minimum)]
    errors = residuals[subjects] / [scaling.spread, 1]
    history = np.concatenate([x, lag(x), fixed, learned], axis=-1, dtype=np.float32)
    by_trees = _tree_directions(history, errors, panel.present, trained)
    columns += [fixed, *of_codes, by_trees, learned]
    z = _by_step(np.concatenate(columns, axis=-1, dtype=np.float32), panel.present, trained)
    factors = np.concatenate([z[..., -learned.shape[2] :], x, lag(x), fixed], axis=-1)
    left, right = rng.integers(factors.shape[2], size=(2, _PRODUCTS))
    now = np.concatenate([inputs.covariates, fixed], axis=-1)
    now = _leading(now, learned[:trained], present, _PAIRED)
    one, other = np.triu_indices(now.shape[2])
    products = [factors[..., left] * factors[..., right], now[..., one] * now[..., other]]
    blocks = [np.concatenate(products, axis=-1), inputs.treatment, inputs.outcome]
    widths = 1 + z.shape[2] + np.cumsum([block.shape[2] for block in blocks])
    later = _by_step(np.concatenate(blocks, axis=-1, dtype=np.float32), panel.present, trained)
    z = np.concatenate([np.ones_like(z[..., :1]), z, later], axis=-1)
    rows = z[:trained][present]
    # A triangular root keeps the first columns free of the later ones.
    root = np.linalg.cholesky(
        (rows.T @ rows).astype(float) / len(rows) + _RIDGE * np.eye(z.shape[2])
    )
    values = z[trained:].reshape(-1, z.shape[2]) @ np.linalg.inv(root).T.astype(np.float32)
    values = values.reshape(z[trained:].shape)
    return Probes(values, tuple(widths.tolist()), scaling.spread, errors[trained:, :, 0])


def _tree_directions(history: Array, errors: Array, present: Array, trained: int) -> Array:
    """(n, T, errors): what a few trees, fitted to the first subjects, predict of each error."""
    directions, x = np.zeros(errors.shape, np.float32), np.ascontiguousarray(history[present].T)
    for k in range(errors.shape[2]):
        rows = present[:trained] & ~np.isnan(errors[:trained, :, k])
        trees = rough_fit(history[:trained][rows].T, errors[:trained, :, k][rows])
        directions[..., k][present] = trees.predict(x)
    return directions


def _code_groups(panel: Panel, subjects: Array) -> list[Array]:
    """For groups of codes by co-occurrence: whether one comes now, came lately, and has ever come.

    Forming groups needs no treatment or outcome, so the held-out subjects can help. These groups
    therefore hold rare codes that the learner's own groups lack.
    """
    if panel.codes is None:
        return []
    from deepinc.learners.history.codes import cooccurrence_marks  # scipy's clustering is slow

    now = cooccurrence_marks(panel, panel.take(subjects))
    lately = now.copy()
    for step in range(1, panel.steps):
        lately[:, step] = np.maximum(now[:, step], _FADING * lately[:, step - 1])
    return [now, lately, running(now, np.maximum)] if panel.steps > 1 else [now]


def _leading(columns: Array, learned: Array, rows: Array, most: int) -> Array:
    """The `most` columns that go best with something `learned`, on the first subjects' rows."""
    covariances = z_scores(columns[: len(rows)][rows]).T @ z_scores(learned[rows])
    order = np.argsort(-np.abs(covariances).max(1), kind="stable")
    return columns[..., np.sort(order[:most])]


def _by_step(values: Array, present: Array, trained: int) -> Array:
    """The values, standardised in place at each step, on the scale of the first subjects."""
    share = (present[:trained] / np.maximum(present[:trained].sum(0), 1)).astype(np.float32)
    values -= np.einsum("nt,ntk->tk", share, values[:trained])
    squares = np.einsum("nt,ntk->tk", share, values[:trained] ** 2)
    # A column that hardly varies at one step must not be blown up there.
    values /= np.sqrt(squares + 0.05 * squares.mean(0) + 1e-6)
    return values.clip(-5, 5, out=values)
