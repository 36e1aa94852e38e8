"""The amounts of confounding, and of informative dropout, that would undo an effect."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import stdtrit

from deepinc.data.panel import Panel
from deepinc.estimation.sampling import Sampling


@dataclass(frozen=True, eq=False)
class Response:
    """Differences at one horizon, and then their slopes in some sensitivity parameters."""

    estimate: Float[ndarray, "terms groups D"]
    covariance: Float[ndarray, "terms terms groups D"]
    critical: Float[ndarray, "#groups 1"]  # of a pointwise interval
    shift: Float[ndarray, "groups D"]  # of an interval's centre, from the difference

    @classmethod
    def of(
        cls,
        joint: Sampling,
        further: Float[ndarray, "groups D"],
        shift: Float[ndarray, "groups D"],
        level: float,
    ) -> Response:
        """Build from `joint`, which has the terms in place of horizons.

        `further` adds to the first term's variance.
        """
        covariance = np.einsum("rgad,rgbd->abgd", joint.root, joint.root)
        covariance[0, 0] += further
        critical = stdtrit(np.reshape(joint.df, (-1, 1)), (1 + level) / 2)
        return cls(joint.estimate.swapaxes(0, 1), covariance, critical, shift)

    def tipping_points(self, term: int = 1) -> Float[ndarray, "2 groups D"]:
        """Return the gamma at which the difference is 0, and the least whose interval holds 0.

        Each is infinite if no gamma does that.
        """
        effect, slope = self.estimate[0], self.estimate[term].round(12)
        centre = effect + self.shift
        a = slope**2 - self.critical**2 * self.covariance[term, term]
        b = centre * slope - self.critical**2 * self.covariance[0, term]
        c = centre**2 - self.critical**2 * self.covariance[0, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            vanishes = np.where(slope == 0, np.inf, -effect / slope)
            # The root of a g^2 + 2 b g + c that is nearest to 0, in a form that allows a = 0.
            nearest = -c / (b + np.copysign(np.sqrt(b**2 - a * c), b))
        reaches = np.where(c <= 0, 0, np.where(np.isfinite(nearest), nearest, np.inf))
        return np.array([np.where(effect == 0, 0, vanishes), reaches])

    def surface(self, column: int, *gammas: ndarray) -> tuple[ndarray, ndarray]:
        """Return everyone's difference at these gammas, and its interval's distance from 0."""
        x = np.stack([np.ones_like(gammas[0]), *gammas], axis=-1)
        effect = x @ self.estimate[:, 0, column]
        variance = ((x @ self.covariance[..., 0, column]) * x).sum(-1).clip(min=0)
        return effect, np.abs(effect + self.shift[0, column]) - self.critical[0] * np.sqrt(variance)


def risk_among_lost(
    panel: Panel, horizons: ndarray, at_null: Float[ndarray, "n H"]
) -> Float[ndarray, " H"]:
    """Return the mean of a 0/1 outcome among those who lack it, under missing at random.

    `at_null` are the influence values with treatment as it is.
    """
    mean, seen, lost = (
        np.average(values, axis=0, weights=panel.weights)
        for values in (
            at_null,
            panel.carried_outcome[:, horizons] == 1,
            ~panel.observed[:, horizons],
        )
    )
    return ((mean - seen) / np.maximum(lost, 1e-300)).clip(0, 1)
