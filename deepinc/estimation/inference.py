"""Pointwise intervals, and uniform bands by the multiplier bootstrap."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from deepinc.errors import require_number
from deepinc.estimation.sampling import Sampling

MAX_STRETCH = 1.1  # of a band for few effective subjects: t's tails would widen it without limit
# A standard error rests on the squares of the weights, which fewer subjects carry than the weights.
SUBJECTS_PER_DF = 3
AMPLE_ESS = 50  # below this effective sample size, intervals widen fast
_CHUNK_VALUES = 4_000_000  # held at once, to bound the bootstrap's memory


@dataclass(frozen=True, eq=False)
class Bands:
    """Estimates with their pointwise intervals, their uniform band, and the tests on them."""

    estimate: Float[ndarray, "groups H D"]
    std_error: Float[ndarray, "groups H D"]
    conf_low: Float[ndarray, "groups H D"]
    conf_high: Float[ndarray, "groups H D"]
    band_low: Float[ndarray, "groups H D"]
    band_high: Float[ndarray, "groups H D"]
    p_value: Float[ndarray, "groups H D"]  # pointwise, against 0
    maxima: Float[ndarray, " draws"]  # draws of the largest absolute t statistic
    scores: Float[ndarray, "groups H D"] | None = None  # each cell's statistic, on their scale
    stretch: Float[ndarray, "groups H D"] | float = 1.0  # of the band, past their quantile

    def around(self, sampling: Sampling) -> Bands:
        """Return these limits beside the plain estimates, extended to include them."""
        estimate = sampling.estimate
        return replace(
            self,
            estimate=estimate,
            std_error=sampling.std_error,
            conf_low=np.minimum(self.conf_low, estimate),
            conf_high=np.maximum(self.conf_high, estimate),
            band_low=np.minimum(self.band_low, estimate),
            band_high=np.maximum(self.band_high, estimate),
            p_value=np.where(np.isnan(estimate), np.nan, self.p_value),
        )

    def beyond(self, statistic: float) -> float:
        """Return the bootstrap p-value of a largest t statistic."""
        if np.isnan(statistic):
            return np.nan
        return float((1 + (self.maxima >= statistic).sum()) / (1 + len(self.maxima)))

    def all_zero(self, cells: Bool[ndarray, "groups H D"]) -> float:
        """Return the p-value of the hypothesis that the truth is 0 in all these cells."""
        cells = cells & (self.std_error > 0)
        if not cells.any():
            return np.nan
        scores = np.abs(self.estimate[cells] / self.std_error[cells])
        return self.beyond((scores if self.scores is None else self.scores[cells]).max())

    def all_flat(self, cells: Bool[ndarray, "groups H D"]) -> float:
        """Return the p-value of a flat curve: at each horizon, a level line fits in the band."""
        estimate = np.where(cells & (self.std_error > 0), self.estimate, np.nan)
        gaps = estimate[..., None] - estimate[..., None, :]
        error = self.std_error * self.stretch
        widths = error[..., None] + error[..., None, :]
        pairs = (widths > 0) & ~np.eye(gaps.shape[-1], dtype=bool)  # one cell alone is no curve
        return self.beyond(np.fmax.reduce(gaps / np.where(pairs, widths, np.nan), axis=None))


def require_level(level: float) -> None:
    """Refuses a confidence level below a half, or all but 1."""
    require_number("level", level, 0.5, 0.9999)


def bands(
    sampling: Sampling,
    level: float,
    draws: int,
    seed: int,
    sizes: Float[ndarray, "groups H D"] | None = None,
) -> Bands:
    """Return pointwise intervals and a uniform band, from draws of the largest t statistic.

    Cells with no variance, or no estimate, stay out of that maximum.

    A band reaches far into the tails, where a cell that rests on few subjects is not yet normal.
    Given their effective `sizes`, it is widened as a t distribution would be, by a tenth at most.
    """
    require_level(level)
    estimate, error, df = sampling.estimate, sampling.std_error, sampling.df
    varies = error > 0
    directions = (sampling.root[:, varies] / error[varies]).astype(np.float32)
    rng = np.random.default_rng(seed)
    maxima = _draw_maxima(directions, draws, rng)

    statistic = np.abs(estimate) / np.where(varies, error, np.nan)
    tail = (1 + level) / 2
    one_df = not sampling.imputations and not np.ndim(df)  # or each cell has its own
    df = sampling.pooled_df() if sampling.imputations else df
    if np.isinf(df).all():
        pointwise, p_value = ndtri(tail), 2 * ndtr(-statistic)
    else:
        pointwise, p_value = stdtrit(df, tail), 2 * stdtr(df, -statistic)

    if one_df and np.isfinite(df):
        maxima /= np.sqrt(rng.chisquare(df, draws) / df)
    uniform = max(np.quantile(maxima, level), pointwise if one_df else ndtri(tail))
    scores, stretch = statistic, np.ones(estimate.shape)
    if not one_df:
        scores, stretch = -ndtri(p_value / 2), _t_stretch(df * stretch, uniform)
    if sizes is not None:
        small_sample_df = np.fmax(sizes / SUBJECTS_PER_DF, 2)
        widening = np.minimum(_t_stretch(small_sample_df, min(uniform, 5.0)), MAX_STRETCH)
        scores, stretch = scores / widening, stretch * widening

    interval, band = pointwise * error, uniform * stretch * error
    p_value = np.where(estimate == 0, 1.0, p_value)
    limits = estimate - interval, estimate + interval, estimate - band, estimate + band
    return Bands(estimate, error, *limits, p_value, maxima, scores, stretch)


def _draw_maxima(
    directions: Float[ndarray, "rank cells"], draws: int, rng: np.random.Generator
) -> Float[ndarray, " draws"]:
    """Draw the largest absolute value of normal variables whose correlation has this root."""
    size = max(1, _CHUNK_VALUES // max(*directions.shape, 1))
    maxima = np.empty(draws)
    for start in range(0, draws, size):
        multipliers = rng.standard_normal((min(size, draws - start), len(directions)), np.float32)
        maxima[start : start + size] = np.abs(multipliers @ directions).max(1, initial=0)
    return maxima


def _t_stretch(df: Float[ndarray, " *cells"], normal: float) -> Float[ndarray, " *cells"]:
    """How much further out a t quantile lies than the normal one with the same tail."""
    return -stdtrit(df, ndtr(-normal)) / normal
