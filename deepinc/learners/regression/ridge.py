"""Ridge regression of many targets at once, and the backward pass's regressions that use it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import softmax

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates, Nuisances, Probes, Regressions, Target
from deepinc.estimation.recursion import Recursion
from deepinc.learners.history.components import leading_axes
from deepinc.learners.history.recent import Recent
from deepinc.learners.history.scaling import soft_clip, standardised
from deepinc.learners.regression.newton import effective
from deepinc.learners.regression.probes import probes_of

_SPANS = (3.0, 10.0)
MAX_RIDGE_COLUMNS = 40  # of the present inputs: each step's regression has few rows to spend
_PENALTIES = np.geomspace(1e-3, 1e7, 21)


def ridge(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Coefficients (F, C) and intercepts (C,) for targets y, (rows, C).

    Penalties are averaged by their marginal likelihood, not picked. So the fit is smooth in the
    target, and no column depends on which others were asked for.
    """
    weights = effective(weights)
    share, root = (weights / weights.sum()).astype(y.dtype), np.sqrt(weights)[:, None]
    x_mean, y_mean = share @ x, share @ y
    xc, yc = (x - x_mean) * root, (y - y_mean) * root.astype(y.dtype)
    size, axes = np.linalg.eigh(xc.T @ xc)
    size = np.maximum(size, 0)
    projected = ((xc @ axes).astype(y.dtype).T @ yc).astype(float)
    total = np.einsum("ij,ij->j", yc, yc).astype(float)

    inverse = 1 / (size + _PENALTIES[:, None])
    unexplained = np.maximum(total - inverse @ projected**2, 1e-5 * total + 1e-30)
    complexity = np.log1p(size / _PENALTIES[:, None]).sum(1, keepdims=True)
    belief = softmax(-(max(weights.sum() - 1, 0) * np.log(unexplained) + complexity) / 2, axis=0)
    coef = axes @ (projected * (inverse.T @ belief))
    return coef.astype(y.dtype), (y_mean - x_mean @ coef).astype(y.dtype)


class Stateful(Regressions, Protocol):
    """Regressions that also show what they know of the history."""

    @property
    def learned(self) -> Array:
        """(n, T, any): the functions of H that the learner found."""

    def state(self, step: int) -> Array:
        """(rows, any): what these regressions know of H."""


@dataclass(frozen=True, eq=False)
class RidgeRegressions:
    """The sequential regressions, as a ridge regression at each step.

    They shrink towards a first guess of factors times loadings, which here is 0.
    """

    panel: Panel
    history: Array  # (n, T, any)
    seen: Array  # (n, T, any): A_s and Y_s
    spread: float  # the outcome's, so that its squares stay within single precision

    @staticmethod
    def on_recent(
        panel: Panel, gates: Gates, n_train: int, spans: Sequence[float] = _SPANS
    ) -> RidgeRegressions:
        """Regressions on a short summary, and on the propensity, which carries what was learned."""
        recent, train, scale = Recent.of(panel, spans, n_train), slice(n_train), panel.scale
        baseline = recent.baseline @ leading_axes(recent.baseline[train], MAX_RIDGE_COLUMNS // 2)
        now = recent.now @ leading_axes(recent.now[train][panel.present[train]], MAX_RIDGE_COLUMNS)
        chance = soft_clip(gates.law() @ scale.standardised) / scale.reach
        baseline = np.broadcast_to(baseline[:, None], (*chance.shape, baseline.shape[1]))
        of_treatment = 2 * np.stack([chance, chance**2, panel.eligible], axis=-1)
        columns = [baseline, now, recent.averages, of_treatment]
        history = np.concatenate(columns, axis=-1, dtype=np.float32)
        seen = np.concatenate([panel.treatment_codes, recent.outcome], axis=-1, dtype=np.float32)
        return RidgeRegressions(panel, history, seen, 1.0)

    @property
    def learned(self) -> Array:
        return self.history[..., :0]

    def guess(self, target: Target) -> tuple[Array, Array]:
        """The first guess: factors for each arm, (rows, arm, any), and loadings, (any, columns)."""
        shape = len(target.rows), len(self.panel.arm_codes), 0
        return np.zeros(shape, np.float32), np.zeros((0, target.columns), np.float32)

    def guess_after(self, target: Target) -> tuple[Array, Array]:
        """The first guess given the outcome too, with factors (rows, any)."""
        factors, loadings = self.guess(target)
        return self.panel.taken([*factors.swapaxes(0, 1)], target.step), loadings

    def free_factors(self, loadings: Array) -> int:
        """How many of the first factors may have their loadings corrected."""
        return len(loadings)

    def state(self, step: int) -> Array:
        return self.history[self.panel.present[:, step], step]

    def by_arm(self, target: Target) -> list[Array]:
        x = target.with_state(self.history[self._rows(target)])
        factors, loadings = self.guess(target)
        arms = []
        for arm, code in enumerate(self.panel.arm_codes):
            products = [c / 2 * x for c in code[: self.panel.scale.measures.shape[1]]]
            arms.append(np.hstack([x, *products, np.tile(code, (len(x), 1)), factors[:, arm]]))
        return self._fitted(target, self.panel.taken(arms, target.step), loadings, arms)

    def after_outcome(self, target: Target) -> Array:
        rows, (factors, loadings) = self._rows(target), self.guess_after(target)
        x = np.hstack([target.with_state(self.history[rows]), self.seen[rows], factors])
        return self._fitted(target, x, loadings, [x])[0]

    def _rows(self, target: Target) -> tuple[Array, int]:
        return self.panel.present[:, target.step], target.step

    def _fitted(self, target: Target, x: Array, loadings: Array, at: list[Array]) -> list[Array]:
        """Regresses the target on x, whose last columns are the factors; predicts at each `at`."""
        first, spread = x.shape[1] - len(loadings), np.float32(self.spread)
        coef, intercept = np.pad(loadings, ((first, 0), (0, 0))), np.zeros(1, np.float32)
        if target.rows.any() and (loadings.size or target.values.any()):
            x, weights = x[target.rows], self.panel.weights[self._rows(target)[0]][target.rows]
            residual = np.divide(target.values.reshape(len(x), -1), spread, dtype=np.float32)
            residual -= x[:, first:] @ loadings
            free = slice(first + self.free_factors(loadings))
            change, intercept = ridge(x[:, free], residual, weights)
            coef[free] += change
        shape = len(target.rows), *target.values.shape[1:]
        coef, intercept = coef * spread, intercept * spread
        predictions = [features @ coef for features in at]
        for predicted in predictions:
            predicted += intercept  # in place, as it has a column for each horizon and delta
        return [predicted.reshape(shape) for predicted in predictions]


@dataclass(frozen=True, eq=False)
class Fitted(Nuisances):
    """What every learner returns."""

    regressions: Stateful
    # Fits by parts of the learner, which show what each adds. Gates alone go with a constant m.
    rivals: Mapping[str, Callable[[], Nuisances | Gates]] = field(default_factory=dict)
    in_sample: Callable[[], Gates] | None = None  # needed if `gates` leave training subjects out

    def on_state(self, step: int, values: Array, further: Array | None) -> Array:
        x = np.hstack(
            [self.regressions.state(step), self._expected[self.panel.present[:, step], step]]
        )
        train = slice(self.held_out(step).start)
        x = standardised(x if further is None else np.hstack([x, further]), train.stop)
        survey = self.panel.weights[self.panel.present[:, step]]
        coef, intercept = ridge(x[train], values[train], survey[train])
        return x @ coef + intercept

    def on_recent(self, spans: Sequence[float]) -> Regressions:
        gates = self.gates.prepared(self.panel, 0.0)
        return RidgeRegressions.on_recent(self.panel, gates, self.n_train, spans)

    @cached_property
    def probes(self) -> Probes:
        panel, columns = self.panel, [self._expected, self.regressions.learned]
        surprise = np.where(panel.free, panel.amount - self._expected[..., 0], np.nan)
        residuals = np.stack([self._outcome_residuals(), surprise], axis=-1)
        learned = np.concatenate(columns, axis=-1, dtype=np.float32)
        return probes_of(panel, self.n_train, learned, residuals)

    def _outcome_residuals(self) -> Array:
        """(n, T): each step's own outcome, or the final one, less its forecast from the history."""
        panel = self.panel
        if panel.final_only:
            forecast = Recursion(self, Grid([panel.steps - 1], [1])).expected()
            return panel.carried_outcome[:, -1:] - forecast
        residuals = np.full(panel.present.shape, np.nan)
        for step in np.flatnonzero(panel.measured & panel.recorded.any(0)):
            forecast = Recursion(self, Grid([step], [1])).expected(last_only=True)
            residuals[:, step] = panel.outcome[:, step] - forecast[:, step]
        return residuals

    def in_sample_gates(self) -> Gates:
        return super().in_sample_gates() if self.in_sample is None else self.in_sample()

    @cached_property
    def _expected(self) -> Array:
        return self.gates.prepared(self.panel, 0.0).expected(self.panel)[..., None]


def plainly_fitted(panel: Panel, gates: Gates) -> Fitted:
    """A fit on everyone with these out-of-fold gates, for the questions that follow a fit."""
    regressions = RidgeRegressions.on_recent(panel, gates, panel.n)
    return Fitted(panel, panel.n, gates, regressions, float(np.nanmean(panel.outcome)))
