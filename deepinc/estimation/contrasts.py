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
    """Each column, or subgroup, less the one at position `against`. Ratios are on the log scale."""
    if scale != "difference":
        estimate, slope = _logged(sampling.estimate, scale)
        sampling = replace(sampling, estimate=estimate, root=sampling.root * np.nan_to_num(slope))
    places = np.atleast_1d(against)
    if isinstance(sampling.df, ndarray) and axis == -3:
        sampling = replace(sampling, df=np.minimum(sampling.df, sampling.df[places]))
    return sampling.minus(sampling.estimate.take(places, axis), sampling.root.take(places, axis))


def _logged(mean: ndarray, scale: str) -> tuple[ndarray, ndarray]:
    """The log of the mean, of its odds or of its cumulative hazard; and the slope of that."""
    mean = np.where((mean > 0) & (mean < (np.inf if scale == "ratio" else 1)), mean, np.nan)
    if scale == "ratio":
        return np.log(mean), 1 / mean
    if scale == "odds_ratio":
        return np.log(mean / (1 - mean)), 1 / (mean * (1 - mean))
    hazard = -np.log1p(-mean)
    return np.log(hazard), 1 / (hazard * (1 - mean))


def between_groups(effects: Sampling, reliable: Bool[ndarray, "groups H D"]) -> Sampling:
    """Each subgroup's effect less their plain mean, among those that are reliable in that cell."""
    share = reliable / np.maximum(reliable.sum(0), 1)
    mean = (np.nan_to_num(effects.estimate) * share).sum(0, keepdims=True)
    compared = replace(effects, estimate=np.where(reliable, effects.estimate, np.nan))
    return compared.minus(mean, (effects.root * share).sum(1, keepdims=True))


def on_scale(found: Bands, scale: str, kind: OutcomeKind) -> Bands:
    """A contrast as it is reported."""
    if scale == "difference":
        bound = np.inf if kind == "continuous" else 1.0
        return replace(found, **{k: np.clip(getattr(found, k), -bound, bound) for k in _LIMITS})
    with np.errstate(over="ignore"):
        limits = {name: np.exp(getattr(found, name)) for name in _LIMITS}
    return replace(found, std_error=found.std_error * limits["estimate"], **limits)


def constrained(found: Bands, kind: OutcomeKind, precision: Float[ndarray, "groups H D"]) -> Bands:
    """Probabilities and their limits lie in [0, 1], and a risk never falls over time."""
    if kind == "continuous":
        return found
    limits = {name: np.clip(getattr(found, name), 0, 1) for name in _LIMITS}
    if kind == "risk":
        limits = {name: _rising(values, precision) for name, values in limits.items()}
    return replace(found, **limits)


def _rising(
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
