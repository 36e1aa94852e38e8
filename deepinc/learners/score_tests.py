"""Score statistics for adding a term to a fitted regression, for many candidates at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit

from deepinc.data.arrays import Array


@dataclass(eq=False)
class Regression:
    """A head's model so far, on all rows of the search. Those not at risk have weight 0."""

    terms: Array  # (rows, any), with an intercept
    target: Array
    weights: Array
    binary: bool
    coef: Array

    def add(self, values: Array) -> None:
        self.terms = np.column_stack([self.terms, values])
        self.coef = np.append(self.coef, 0.0)

    def evidence(self) -> Array:
        """For each row, the gain in log-likelihood were the last term, a step, 1 and not 0."""
        fitted, size = self.terms @ self.coef, self.coef[-1]
        off = fitted - size * self.terms[:, -1]
        if self.binary:
            gain = self.target * size - np.logaddexp(0, off + size) + np.logaddexp(0, off)
            return self.weights * gain
        noise = np.average((self.target - fitted) ** 2, weights=self.weights) + 1e-6
        return self.weights * size * (self.target - off - size / 2) / noise

    def scores(self) -> Scores:
        """Refit, with a slight ridge, since a rare event can be separated."""
        x = self.terms.astype(float)
        for iteration in range(4 if self.binary else 2):
            fitted = expit(x @ self.coef) if self.binary else x @ self.coef
            noise = np.average((self.target - fitted) ** 2, weights=self.weights) + 1e-6
            scale = self.weights / (1 if self.binary else noise)
            curvature = scale * fitted * (1 - fitted) if self.binary else scale
            residual = scale * (self.target - fitted)
            information = (x.T * curvature) @ x + 0.5 * np.eye(x.shape[1])
            step = np.linalg.solve(information, x.T @ residual - 0.5 * self.coef)
            if iteration < (3 if self.binary else 1):
                self.coef = self.coef + step / max(1, self.binary * np.abs(x @ step).max() / 4)
        basis = (x * curvature[:, None]) @ np.linalg.inv(np.linalg.cholesky(information)).T
        residual = residual - curvature * (x @ step)
        # The larger of the model's variance and the sandwich's, for uneven noise and weights.
        excess = np.maximum(residual**2 - curvature, 0) * (
            not self.binary or np.ptp(scale[scale > 0]) > 0
        )
        return Scores(np.column_stack([residual, curvature + excess / 2, basis]).astype(np.float32))


@dataclass(frozen=True, eq=False)
class Scores:
    columns: Array  # (rows, 2 + terms): the score, its variance, and the terms' whitened pull

    def linear(self, values: Array, squares: Array) -> Array:
        """z^2 for each column of `values`, given the terms already in the model."""
        sums = values.T @ self.columns
        return _statistic(sums[:, 0], squares.T @ self.columns[:, 1], sums[:, 2:])

    def steps(self, bins: Array, count: int) -> Array:
        """z^2 for being above each bin."""
        indicator = sparse.csc_array(
            (np.ones(len(bins), np.float32), bins, np.arange(len(bins) + 1)), (count, len(bins))
        )
        sums = (indicator @ self.columns).astype(float)
        above = sums.sum(0) - sums.cumsum(0)
        return _statistic(above[:, 0], above[:, 1], above[:, 2:])


def _statistic(score: Array, variance: Array, explained: Array) -> Array:
    # A little is added, so that neither rounding nor a handful of rows can make a large statistic.
    left = np.maximum(variance - np.einsum("...j,...j->...", explained, explained), 0)
    return score**2 / (left + 1e-3 * variance + 2)
