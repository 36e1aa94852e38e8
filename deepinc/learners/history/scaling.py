"""Turns a panel's columns into bounded, complete inputs, with a scaling learned in training."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from deepinc.data.arrays import Array, lag
from deepinc.data.panel import Panel
from deepinc.learners.protocol import State

PARTS = 10  # of the subjects, for an inner cross-fit
_LEVELS = np.linspace(0.002, 0.998, 65)
_MAX_QUANTILE_ROWS = 200_000
MAX_PLAIN_KURTOSIS = 7  # a normal column has 3. Above this, it gets normal scores too
_SCALER_KEYS = ("centre", "scale", "continuous", "skewed", "gappy", "quantiles")
_SCALED = ("baseline", "covariates", "outcome")


def soft_clip(z: Array) -> Array:
    """z unchanged within 3, and never past 5, so that an outlier cannot push a logit far."""
    inner = np.clip(z, -3, 3)
    return inner + 2 * np.tanh((z - inner) / 2)


def z_scores(x: Array, count: int | None = None) -> Array:
    """Columns on the scale of their first `count` rows."""
    return (x - x[:count].mean(0)) / np.maximum(x[:count].std(0), 1e-3)


def standardised(x: Array, count: int | None = None) -> Array:
    """`z_scores`, softly clipped and in single precision."""
    return soft_clip(z_scores(x, count)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Scaler:
    """Standardises columns, and adds normal scores for skewed ones and flags for missing values."""

    centre: Array
    scale: Array
    continuous: Array
    skewed: Array
    gappy: Array
    quantiles: Array

    @classmethod
    def fit(cls, values: Array) -> Scaler:
        width = values.shape[1]
        centre, scale, quantiles = np.zeros(width), np.ones(width), np.zeros((width, len(_LEVELS)))
        continuous, skewed = np.zeros(width, bool), np.zeros(width, bool)
        for j, column in enumerate(values.T):
            x = column[~np.isnan(column)]
            if len(x) == 0 or x.min() == x.max():
                centre[j], scale[j] = (x[0] if len(x) else 0.0), np.inf
                continue
            continuous[j] = ((x > x.min()) & (x < x.max())).any()
            if not continuous[j]:
                centre[j], scale[j] = x.mean(), np.ptp(x) / 2
                continue
            quantiles[j] = np.quantile(
                x[:: 1 + len(x) // _MAX_QUANTILE_ROWS], _LEVELS, method="nearest"
            )
            low, high = quantiles[j, [0, -1]]
            x = np.clip(x, low, high) if low < high else x
            size = np.abs(x).max()  # squares of huge values would overflow
            centre[j], scale[j] = (x / size).mean() * size, (x / size).std() * size
            z = (x - centre[j]) / scale[j]
            skewed[j] = np.mean(z**2 * z**2) > MAX_PLAIN_KURTOSIS
        return cls(centre, scale, continuous, skewed, np.any(np.isnan(values), axis=0), quantiles)

    def state(self) -> State:
        return {key: getattr(self, key) for key in _SCALER_KEYS}

    def __call__(self, values: Array) -> Array:
        columns = [soft_clip((values - self.centre) / self.scale)]
        for j in np.flatnonzero(self.skewed):
            knots, tie = np.unique(self.quantiles[j], return_inverse=True)
            scores = np.bincount(tie, ndtri(_LEVELS)) / np.bincount(tie)
            columns.append(np.interp(values[..., j, None], knots, scores))
        columns.append(np.isnan(values[..., self.gappy]))
        return np.nan_to_num(np.concatenate(columns, axis=-1, dtype=np.float32), copy=False)

    @property
    def smooth(self) -> Array:
        """Which of the output columns are continuous."""
        scores, flags = np.ones(self.skewed.sum(), bool), np.zeros(self.gappy.sum(), bool)
        return np.concatenate([self.continuous, scores, flags])


@dataclass(frozen=True, eq=False)
class Inputs:
    """A panel's columns, scaled."""

    baseline: Array  # (n, B)
    covariates: Array  # (n, T, P)
    treatment: Array  # (n, T, any): -1 or 1, or the contrasts of a dose
    outcome: Array  # (n, T, Q)
    derived: Array  # (n, T, K): functions of H_s, which a learner may add
    part: Array  # (n,): one of `PARTS`, for an inner cross-fit. A cluster stays whole
    ordered: bool = True  # the treatment's first contrast is its amount, and so matters most

    @property
    def last_treatment(self) -> Array:
        """(n, T, 1): A_{s-1}, or the linear contrast of that dose."""
        return lag(soft_clip(self.treatment[..., :1]))

    def take(self, subjects: Array | slice) -> Inputs:
        return replace(self, **{k: v[subjects] for k, v in vars(self).items() if k != "ordered"})

    def arrivals(self) -> Array:
        """(n, T, ...): what joins the history at step s, namely X_s, A_{s-1} and Y_{s-1}."""
        return np.concatenate([self.covariates, self.last_treatment, lag(self.outcome)], axis=-1)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Turns a panel into `Inputs`, with the scalers of a fold's training part."""

    baseline: Scaler
    covariates: Scaler
    outcome: Scaler
    centre: float  # of the outcome as a target, which is never clipped
    spread: float

    @classmethod
    def fit(cls, train: Panel) -> Scaling:
        y = train.carried_outcome[train.observed & train.measured]
        y = y if len(y) else np.zeros(1)
        # As an input, an outcome matters only where follow-up could go on after it.
        history = train.outcome[train.returns | train.may_return][:, None]
        scalers = map(Scaler.fit, (train.baseline, train.covariates[train.present], history))
        baseline, covariates, outcome = scalers
        return cls(baseline, covariates, outcome, float(y.mean()), float(y.std()) or 1.0)

    def state(self) -> State:
        scalers = {part: getattr(self, part).state() for part in _SCALED}
        return scalers | {"centre": np.array(self.centre), "spread": np.array(self.spread)}

    @classmethod
    def from_state(cls, state: State) -> Scaling:
        """Restore what `state` saved."""
        baseline, covariates, outcome = (
            Scaler(*(state[part][key] for key in _SCALER_KEYS)) for part in _SCALED
        )
        return cls(baseline, covariates, outcome, float(state["centre"]), float(state["spread"]))

    def __call__(self, panel: Panel) -> Inputs:
        return Inputs(
            self.baseline(panel.baseline),
            self.covariates(panel.covariates),
            panel.treatment_codes,
            self.outcome(panel.outcome[..., None]),
            np.zeros((*panel.present.shape, 0), np.float32),
            panel.cluster % PARTS,
            panel.scale.ordered,
        )

    def target(self, y: Array) -> Array:
        """The outcome, standardised and not clipped."""
        return ((y - self.centre) / self.spread).astype(np.float32)

    @property
    def smooth_arrivals(self) -> Array:
        """Which columns of `Inputs.arrivals` are continuous."""
        return np.concatenate([self.covariates.smooth, [False], self.outcome.smooth])
