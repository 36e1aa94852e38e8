"""Multinomial regression that drops the terms which the data do not support."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import log_softmax

from deepinc.data.arrays import Array
from deepinc.learners.sparse import reweigh

_HURDLE, _ROUNDS = 2.0, 8
_SETTLED = 0.1  # a step that gains less, in chi-square, is not taken


def fit_multinomial(x: Array, offset: Array, taken: Array, weights: Array) -> Array:
    """A regression on x, (rows, doses, terms), from which weak terms are shrunk away."""
    model, terms = _Multinomial(x, offset, taken, weights), np.arange(x.shape[2])
    precision = np.ones(len(terms))
    coef, information, pull = model.solved(np.zeros(len(terms)), precision)
    # Terms are judged only at an optimum. Far from it, a sharp law's main terms look weak.
    for _ in range(_ROUNDS):
        for _ in range(6):
            precision = reweigh(information, pull, precision, terms, np.full(len(terms), _HURDLE))
        before, guess = coef, np.linalg.solve(information + np.diag(precision), pull)
        start = min(guess, coef, 0 * coef, key=partial(model.loss, precision=precision))
        coef, information, pull = model.solved(start, precision)
        if (coef - before) @ information @ (coef - before) < _SETTLED:
            break
    return coef


@dataclass(frozen=True, eq=False)
class _Multinomial:
    x: Array
    offset: Array
    taken: Array
    weights: Array

    def loss(self, coef: Array, precision: Array) -> float:
        logs = self._logs(coef)[np.arange(len(self.x)), self.taken]
        return float(precision @ coef**2 / 2 - self.weights @ logs)

    def solved(self, coef: Array, precision: Array) -> tuple[Array, Array, Array]:
        """By Newton's method, whose loss never rises. Also the quadratic form at the optimum."""
        for _ in range(60):
            information, pull = self._quadratic(coef)
            penalised = information + np.diag(precision)
            step = np.linalg.solve(penalised, pull) - coef
            if step @ penalised @ step < _SETTLED:
                break
            start, trials = self.loss(coef, precision), (coef + step / 2**k for k in range(20))
            better = next((b for b in trials if self.loss(b, precision) < start), None)
            if better is None:
                break
            coef = better
        return coef, information, pull

    def _logs(self, coef: Array) -> Array:
        return log_softmax(self.x @ coef.astype(np.float32) + self.offset, axis=1)

    def _quadratic(self, coef: Array) -> tuple[Array, Array]:
        law = np.exp(self._logs(coef)).astype(np.float32)
        centred = self.x - law[:, None] @ self.x
        score = self.weights @ centred[np.arange(len(law)), self.taken]
        centred *= np.sqrt(law * self.weights[:, None])[..., None]
        flat = centred.reshape(-1, len(coef))
        information = (flat.T @ flat).astype(float)
        information[np.diag_indices_from(information)] *= 1 + 1e-5
        return information, information @ coef + score
