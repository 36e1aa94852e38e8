"""Score tests: how much a candidate term would add to a regression that is already fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from deepinc.data.arrays import Array
from deepinc.learners.regression.newton import row_derivatives, towards_optimum


@dataclass(eq=False)
class Regression:
    """A head's model so far. Rows that are not at risk have weight 0."""

    terms: Array  # (rows, any), with an intercept
    target: Array
    weights: Array
    binary: bool
    coef: Array

    def add(self, values: Array) -> None:
        """Adds a term, with a coefficient of 0."""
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
        """Refits, and returns the rows' scores. A slight ridge keeps a rare event's fit finite."""
        x = self.terms.astype(float)
        prior = np.full(len(self.coef), 0.5)
        for iteration in range(4 if self.binary else 2):
            residual, curvature = row_derivatives(
                x @ self.coef, self.target, self.weights, self.binary
            )
            information = (x.T * curvature) @ x
            step = towards_optimum(information, x.T @ residual - prior * self.coef, prior)
            if iteration < (3 if self.binary else 1):
                # No logit may move by more than 4 in one step.
                damping = max(1, np.abs(x @ step).max() / 4) if self.binary else 1
                self.coef = self.coef + step / damping
        basis = (x * curvature[:, None]) @ np.linalg.inv(
            np.linalg.cholesky(information + np.diag(prior))
        ).T
        residual = residual - curvature * (x @ step)
        variance = curvature
        if not self.binary or np.ptp(self.weights[self.weights > 0]) > 0:
            # Noise or weights are uneven, so go half way to the sandwich's, where that is larger.
            variance = curvature + np.maximum(residual**2 - curvature, 0) / 2
        return Scores(np.column_stack([residual, variance, basis]).astype(np.float32))


@dataclass(frozen=True, eq=False)
class Scores:
    """What a fitted regression's rows give to the score test of any further term."""

    columns: Array  # (rows, 2 + terms): the score, its variance, and the terms' whitened pull

    def linear(self, values: Array, squares: Array) -> Array:
        """z^2 for each column of `values`, given the terms already in the model."""
        sums = values.T @ self.columns
        return _statistic(sums[:, 0], squares.T @ self.columns[:, 1], sums[:, 2:])

    def products(self, values: Array) -> Array:
        """(columns, columns): z^2 for each product of two, with no allowance for the model's terms.

        It ranks all pairs at the cost of two matrix products.
        """
        x = values - values.mean(0)
        score = (x.T * self.columns[:, 0]) @ x
        return score**2 / ((x.T**2 * self.columns[:, 1]) @ x**2 + 2)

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
