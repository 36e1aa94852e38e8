"""Newton's method for a likelihood whose coefficients have normal priors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, log_softmax, logit

from deepinc.data.arrays import Array


def effective(weights: Array) -> Array:
    """Survey weights scaled to their effective sample size, since they add no information."""
    return weights * weights.sum() / (weights @ weights)


def best_constant(y: Array, weights: Array, binary: bool) -> float:
    """The linear predictor of a model with no terms: the mean, or its logit."""
    mean = np.average(y, weights=weights)
    return float(logit(np.clip(mean, 1e-6, 1 - 1e-6)) if binary else mean)


def towards_optimum(information: Array, pull: Array, precision: Array) -> Array:
    """The minimum of a quadratic form, under the priors."""
    return np.linalg.solve(information + np.diag(precision), pull)


class Likelihood(ABC):
    """A model's likelihood in its coefficients, with the steps that maximise it."""

    @abstractmethod
    def deviance(self, coef: Array) -> float:
        """Minus the log-likelihood."""

    @abstractmethod
    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        """A root of the information, (any, terms), and the score."""

    def loss(self, coef: Array, precision: Array) -> float:
        """Minus the log of the likelihood times the priors."""
        return self.deviance(coef) + float(precision @ coef**2) / 2

    def quadratic(self, coef: Array) -> tuple[Array, Array]:
        """The information, and the pull that it balances at the optimum."""
        root, score = self.derivatives(coef)
        information = (root.T @ root).astype(float)
        # Outweighs the rounding of single precision, which duplicate columns would expose.
        information[np.diag_indices_from(information)] *= 1 + 1e-5
        return information, information @ coef + score

    def damped(self, coef: Array, step: Array, precision: Array) -> Array:
        """Halve a step until it helps, since a full one can overshoot a rare event."""
        start, trials = self.loss(coef, precision) + 1e-3, (step / 2**k for k in range(20))
        return next((s for s in trials if self.loss(coef + s, precision) <= start), 0 * step)

    def solved(self, coef: Array, precision: Array, settled: float) -> tuple[Array, Array, Array]:
        """The optimum and the quadratic there, to within a step of `settled` in chi-square."""
        for _ in range(60):
            information, pull = self.quadratic(coef)
            step = towards_optimum(information, pull, precision) - coef
            small = step @ information @ step + precision @ step**2 < settled
            if small or not (step := self.damped(coef, step, precision)).any():
                break
            coef = coef + step
        return coef, information, pull


def row_derivatives(fitted: Array, y: Array, weights: Array, binary: bool) -> tuple[Array, Array]:
    """Each row's score and information for its linear predictor: logistic, or else normal."""
    if binary:
        chance = expit(fitted)
        return weights * (y - chance), weights * chance * (1 - chance)
    weights = weights / max(np.average((y - fitted) ** 2, weights=weights), 1e-4)
    return weights * (y - fitted), weights


@dataclass(frozen=True, eq=False)
class Glm(Likelihood):
    """A logistic regression if `binary`, and else a linear one."""

    x: Array
    y: Array
    weights: Array
    binary: bool
    # By the coefficients' bytes. Each Newton step starts where the last one was judged.
    _deviances: dict[bytes, float] = field(default_factory=dict, init=False)

    def deviance(self, coef: Array) -> float:
        if (key := coef.tobytes()) not in self._deviances:
            fit = self._fitted(coef)
            softplus = np.maximum(fit, 0) + np.log1p(np.exp(-np.abs(fit)))
            self._deviances[key] = float(self.weights @ (softplus - self.y * fit))
        return self._deviances[key]

    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        score, curvature = row_derivatives(self._fitted(coef), self.y, self.weights, self.binary)
        root = self.x * np.sqrt(curvature + 1e-12).astype(self.x.dtype)[:, None]
        return root, score.astype(self.x.dtype) @ self.x

    def damped(self, coef: Array, step: Array, precision: Array) -> Array:
        return super().damped(coef, step, precision) if self.binary else step

    @np.errstate(invalid="ignore")  # OpenBLAS can raise this flag on finite single-precision input
    def _fitted(self, coef: Array) -> Array:
        return (self.x @ coef.astype(self.x.dtype)).astype(float)


@dataclass(frozen=True, eq=False)
class Multinomial(Likelihood):
    """A multinomial logit, with its own terms for each level."""

    x: Array  # (rows, levels, terms)
    offset: Array
    taken: Array
    weights: Array

    def deviance(self, coef: Array) -> float:
        return -float(self.weights @ self._logs(coef)[np.arange(len(self.x)), self.taken])

    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        law = np.exp(self._logs(coef)).astype(np.float32)
        centred = self.x - law[:, None] @ self.x
        score = self.weights @ centred[np.arange(len(law)), self.taken]
        centred *= np.sqrt(law * self.weights[:, None])[..., None]
        return centred.reshape(-1, len(coef)), score

    def _logs(self, coef: Array) -> Array:
        return log_softmax(self.x @ coef.astype(np.float32) + self.offset, axis=1)
