"""The law of a dose given the history, which serves every delta.

A learner predicts a few indices of the history, such as the dose's typical rank. A multinomial
regression on those then gives each dose its chance, by tilting the doses' overall frequencies.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_softmax, ndtri

from deepinc.data.arrays import Array
from deepinc.data.doses import DoseScale
from deepinc.data.panel import Panel
from deepinc.learners.heads import Given, Head
from deepinc.learners.history.scaling import soft_clip
from deepinc.learners.regression.newton import Multinomial, effective
from deepinc.learners.regression.selection import fit_multinomial


def index_names(scale: DoseScale) -> list[str]:
    """The names of the heads whose predictions are the indices."""
    if scale.ordered:
        return ["propensity", "kept", "level"]
    return [f"level_{k}" for k in range(1, len(scale.values))]


def index_heads(panel: Panel) -> dict[str, Head]:
    """The regressions that give the indices, beside the propensity of a higher dose."""
    scale, dose = panel.scale, panel.level
    free = panel.free
    if not scale.ordered:  # each level against the commonest, as in a multinomial logit
        usual = int(np.argmax(scale.shares))
        levels = [k for k in range(len(scale.values)) if k != usual]
        return {
            name: Head(dose == k, free & np.isin(dose, (k, usual)), Given.HISTORY)
            for name, k in zip(index_names(scale), levels, strict=True)
        }
    kept = Head(
        dose == np.roll(dose, 1, axis=1), free & (np.arange(panel.steps) > 0), Given.HISTORY
    )
    rows = free & (panel.treatment | (not scale.has_atom))
    scores = normal_scores(np.array(scale.shares), scale.has_atom)
    return {"level": Head(scores[dose], rows, Given.HISTORY, numeric=True), "kept": kept}


def normal_scores(shares: Array, without_lowest: bool = False) -> Array:
    """Each dose's rank as a quantile of the normal law, which makes a skewed dose regular."""
    shares = np.append(0, shares[1:] / shares[1:].sum()) if without_lowest else shares
    return np.where(shares > 0, ndtri(np.cumsum(shares) - shares / 2), 0)


def basis(scale: DoseScale) -> Array:
    """(doses, any): the orthonormal directions in which the history may tilt the law."""
    if not scale.ordered:
        return scale.codes
    shares, amount = np.array(scale.shares), scale.standardised
    rank, lowest = normal_scores(shares, scale.has_atom), np.arange(len(shares)) == 0
    columns = [np.ones(len(shares))]
    atom = lowest.astype(float) if scale.has_atom else np.zeros(len(shares))
    for form in (atom, amount, amount**2, rank, rank**2):
        for column in columns:
            form = form - (form * column) @ shares * column
        if (size := np.sqrt(form**2 @ shares)) > 0.05:
            columns.append(form / size)
    return np.column_stack(columns[1:]).astype(np.float32)


def fit_law(panel: Panel, indices: Array) -> Array:
    """The coefficients of the multinomial regression of the dose on its indices.

    `indices` is (n, T, any): the log odds of a higher dose and of keeping the last one, and then
    others on a standard scale; or, for levels with no order, log odds alone.
    """
    scale, dose = panel.scale, panel.level
    subject, step = np.nonzero(panel.free)
    features, same = _features(indices[subject, step], step, scale), _same(panel)[subject, step]
    weights = effective(panel.weights[subject]).astype(np.float32)
    shape = len(step), len(scale.values), -1
    x = np.concatenate(
        [
            np.einsum("kj,ni->nkji", basis(scale), features).reshape(shape),
            same[..., None] * features[:, None],
            np.broadcast_to(_bumps(scale), (*shape[:2], _bumps(scale).shape[1])),
        ],
        axis=-1,
    )
    return fit_multinomial(Multinomial(x, np.log(scale.shares), dose[subject, step], weights))


def law_logits(coef: Array, panel: Panel, indices: Array) -> Array:
    """(n, T, doses): the logit of each dose. One that is settled is certain."""
    scale, dose = panel.scale, panel.level
    directions, features = basis(scale), _features(indices, np.arange(panel.steps), scale)
    tilts, bumps = np.split(coef, [(directions.shape[1] + 1) * features.shape[-1]])
    natural = features @ tilts.reshape(-1, features.shape[-1]).T.astype(np.float32)
    logits = natural[..., :-1] @ directions.T + natural[..., -1:] * _same(panel)
    logits += (np.log(scale.shares) + _bumps(scale) @ bumps).astype(np.float32)
    certain = np.where(np.eye(len(scale.values)), 0, -1e4).astype(np.float32)[dose]
    return np.where(panel.settled[..., None], certain, logits)


def as_gates(logits: Array, panel: Panel) -> dict[str, Array]:
    """The law, and the propensity that follows from it."""
    law = np.exp(log_softmax(logits, axis=-1)).astype(np.float32)
    higher = law[..., panel.scale.split :].sum(-1, dtype=float)
    return {"propensity": higher.clip(0, 1), "doses": law}


def _same(panel: Panel) -> Array:
    """(n, T, doses): whether each is the dose of the step before."""
    scale, dose = panel.scale, panel.level
    same = np.roll(dose, 1, axis=1)[..., None] == np.arange(len(scale.values))
    return same & (np.arange(panel.steps) > 0)[:, None]


def _features(indices: Array, step: Array, scale: DoseScale) -> Array:
    odds, others = np.split(indices, [2 if scale.ordered else indices.shape[-1]], axis=-1)
    odds, others = np.clip(odds, -16, 16) / 2, soft_clip(others)
    first = np.broadcast_to(step == 0, indices.shape[:-1])[..., None]
    columns = [np.ones_like(first), first, odds, others, others[..., :1] ** 2 / 2]
    return np.concatenate([*columns, first * others[..., :1]], axis=-1, dtype=np.float32)


def _bumps(scale: DoseScale) -> Array:
    """(doses, any): local changes to the law that are the same for everyone."""
    scores = normal_scores(np.array(scale.shares))
    knots = np.linspace(scores[0], scores[-1], min(len(scores), 10))
    hats = [np.interp(scores, knots, peak) for peak in np.eye(len(knots))]
    return np.column_stack(hats).astype(np.float32)
