"""Contrasts between deltas and between subgroups, and the shape that a risk must have."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.arrays import OutcomeKind
from deepinc.estimation.inference import Bands
from deepinc.estimation.sampling import Sampling

SCALES = ("difference", "ratio", "odds_ratio", "hazard_ratio")
_LIMITS = ("estimate", "conf_low", "conf_high", "band_low", "band_high")


def contrast(sampling: Sampling, against: int | ndarray, scale: str, axis: int = -1) -> Sampling:
    """Return each column, or subgroup, less the one at `against`. Ratios are on the log scale."""
    if scale != "difference":
        estimate, slope = _log_scale(sampling.estimate, scale)
        sampling = replace(sampling, estimate=estimate, root=sampling.root * np.nan_to_num(slope))
    positions = np.atleast_1d(against)
    if isinstance(sampling.df, ndarray) and axis == -3:
        sampling = replace(sampling, df=np.minimum(sampling.df, sampling.df[positions]))
    return sampling.minus(
        sampling.estimate.take(positions, axis), sampling.root.take(positions, axis)
    )


def _log_scale(mean: ndarray, scale: str) -> tuple[ndarray, ndarray]:
    """Return the log of the mean, of its odds or of its cumulative hazard; and its derivative."""
    mean = np.where((mean > 0) & (mean < (np.inf if scale == "ratio" else 1)), mean, np.nan)
    if scale == "ratio":
        return np.log(mean), 1 / mean
    if scale == "odds_ratio":
        return np.log(mean / (1 - mean)), 1 / (mean * (1 - mean))
    hazard = -np.log1p(-mean)
    return np.log(hazard), 1 / (hazard * (1 - mean))


def between_groups(effects: Sampling, reliable: Bool[ndarray, "groups H D"]) -> Sampling:
    """Return each subgroup's effect less the plain mean of those that are reliable in that cell."""
    share = reliable / np.maximum(reliable.sum(0), 1)
    mean = (np.nan_to_num(effects.estimate) * share).sum(0, keepdims=True)
    compared = replace(effects, estimate=np.where(reliable, effects.estimate, np.nan))
    return compared.minus(mean, (effects.root * share).sum(1, keepdims=True))


def on_scale(intervals: Bands, scale: str, kind: OutcomeKind) -> Bands:
    """Return a contrast as it is reported: a ratio exponentiated, a risk difference in [-1, 1]."""
    if scale == "difference":
        bound = np.inf if kind == "continuous" else 1.0
        return replace(
            intervals, **{k: np.clip(getattr(intervals, k), -bound, bound) for k in _LIMITS}
        )
    with np.errstate(over="ignore"):
        limits = {name: np.exp(getattr(intervals, name)) for name in _LIMITS}
    return replace(intervals, std_error=intervals.std_error * limits["estimate"], **limits)


def constrained(
    intervals: Bands, kind: OutcomeKind, precision: Float[ndarray, "groups H D"]
) -> Bands:
    """Clip probabilities and their limits to [0, 1], and keep a risk from falling over time."""
    if kind == "continuous":
        return intervals
    limits = {name: np.clip(getattr(intervals, name), 0, 1) for name in _LIMITS}
    if kind == "risk":
        limits = {name: _isotonic(values, precision) for name, values in limits.items()}
    return replace(intervals, **limits)


def _isotonic(
    values: Float[ndarray, "groups H D"], precision: Float[ndarray, "groups H D"]
) -> Float[ndarray, "groups H D"]:
    """Isotonic regression along the horizons. With shared weights it keeps the limits in order."""
    from scipy.optimize import isotonic_regression  # slow to import, and only risks need it

    values = values.copy()
    for group, delta in np.ndindex(values.shape[0], values.shape[2]):
        path = values[group, :, delta]
        known = ~np.isnan(path)
        if known.any():
            weights = np.maximum(precision[group, known, delta], 1e-6)
            path[known] = isotonic_regression(path[known], weights=weights).x
    return np.clip(values, 0, 1)
