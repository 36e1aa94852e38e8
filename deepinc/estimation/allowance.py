"""What an interval allows for, beyond the standard error: a bias, and a small sample.

The estimate and its standard error stay the paper's. Only intervals, bands and p-values change.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import stdtrit

from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.inference import SUBJECTS_PER_DF
from deepinc.estimation.sampling import Sampling

Cells = Float[ndarray, "groups H D"]
# In the joint check's own standard errors: below the first it is taken for noise, and above the
# second it is clear. Many cells are tried, so that is far out in the tail.
MAX_NOISE_Z, MIN_CLEAR_Z = 2.0, 3.5
SHARE_DETECTED = 0.5  # of a bias, that the check's basis is taken to span: from simulation
# In the estimate's standard errors. From here, an interval that allowed for it would be a guess.
_MAX_JOINT_BIAS = 3.0
SHARE_LASTING = 0.5  # of a step's own bias, that is taken to last to the horizon
MATCHED_QUANTILE = 0.975  # of a t distribution: fixed, so that no p-value depends on `level`
PSEUDO_EVENTS = 1.0  # added to each value of a 0/1 outcome, as by Agresti and Caffo (2000)


@dataclass(frozen=True, eq=False)
class JointBias:
    """The joint check's estimate of one source of bias, for the whole cohort."""

    size: Float[ndarray, "1 H D"]  # of the whole bias; 0 where the check sees only noise
    z: Float[ndarray, "1 H D"]

    @classmethod
    def of_treatment(cls, cells: Diagnostics) -> JointBias:
        """Return the bias from the models of treatment and outcome.

        Each step's own outcome shows a bias best, and that at the horizon bounds its size.
        """
        bias, error = _whole_cohort(cells.treatment_bias, cells.treatment_bias_error)
        step_bias, step_error = _whole_cohort(cells.step_bias, cells.step_bias_error)
        size = np.clip(SHARE_LASTING * step_bias, bias - error, bias + error)
        return cls._shrunk(size, np.maximum(_z(bias, error), _z(step_bias, step_error)))

    @classmethod
    def of_dropout(cls, cells: Diagnostics) -> JointBias:
        """Return the bias from the models of dropout and outcome."""
        bias, error = _whole_cohort(cells.dropout_bias, cells.dropout_bias_error)
        return cls._shrunk(bias, _z(bias, error))

    @classmethod
    def _shrunk(cls, size: ndarray, z: ndarray) -> JointBias:
        """Scale a detected bias up to the whole, and shrink it to 0 where it may be noise."""
        return cls(size / SHARE_DETECTED * (1 - (MAX_NOISE_Z / np.maximum(z, MAX_NOISE_Z)) ** 2), z)

    def too_large(self, std_errors: tuple[ndarray, ndarray], reference: ndarray) -> ndarray:
        """Return the bias in standard errors where it is clear and too large, and else 0.

        `std_errors` are those of the estimates, and of their contrasts with the `reference`
        columns.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.abs([self.size, self.size - self.size[..., reference]]) / np.array(
                std_errors
            )
        size = np.nan_to_num(sizes, posinf=0).max(0)
        # Every delta at a horizon rests on the same models, so what is clear at one counts for all.
        clear = (self.z > MIN_CLEAR_Z).any(-1, keepdims=True)
        return np.where(clear & (size > _MAX_JOINT_BIAS), size, 0)


def _whole_cohort(bias: ndarray | None, error: ndarray | None) -> tuple[ndarray, ndarray]:
    assert bias is not None
    assert error is not None
    return bias[:1], error[:1]


def _z(bias: ndarray, error: ndarray) -> ndarray:
    return np.abs(bias) / np.where(error > 0, error, np.inf)


@dataclass(frozen=True, eq=False)
class Allowance:
    """What intervals allow for, as a change to a `Sampling`.

    An interval is centred on the estimate plus `shift`, and has a larger variance.
    """

    shift: Cells
    stretch: Cells  # a factor on the standard error
    further: Float[ndarray, "rank groups H D"]  # a root of the covariance that is added

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Allowance:
        """Return the allowance that changes nothing."""
        return cls(np.zeros(shape), np.ones(shape), np.zeros((0, *shape)))

    @classmethod
    def of(cls, sampling: Sampling, bias: Cells, ess: Cells, probability: bool) -> Allowance:
        """Return the allowance for an estimated bias and a small effective sample size.

        The bias is taken off, and counts as uncertain by its own size. So the interval holds both
        if there is none, and if it is twice as large.
        """
        estimate, error = np.nan_to_num(sampling.estimate), np.nan_to_num(sampling.std_error)
        centre, spread, ess = estimate - bias, error, np.fmax(ess, 1)
        if probability:
            centre, spread = _with_pseudo_events(centre.clip(0, 1), error, ess)
        df = np.maximum(ess / SUBJECTS_PER_DF, 2)
        # Few clusters bring a t distribution of their own, and the wider of the two holds.
        widening = stdtrit(df, MATCHED_QUANTILE) / stdtrit(sampling.df, MATCHED_QUANTILE)
        spread = spread * np.maximum(widening, 1)
        stretch = spread / np.where(error > 0, error, 1)
        return cls(centre - estimate, stretch, np.array([bias, np.where(error > 0, 0, spread)]))

    def __call__(self, sampling: Sampling) -> Sampling:
        root = np.concatenate([self.further, sampling.root * self.stretch])
        return replace(sampling, estimate=sampling.estimate + self.shift, root=root)


def _with_pseudo_events(chance: Cells, error: Cells, ess: Cells) -> tuple[Cells, Cells]:
    """Return a probability and its standard error, had a subject of each outcome been added.

    A normal interval is too short for a chance near 0 or 1, and has no width at either.
    """
    size = ess + 2 * PSEUDO_EVENTS
    centre = (ess * chance + PSEUDO_EVENTS) / size
    variance = (ess * error**2 + centre * (1 - centre) - chance * (1 - chance)) / size
    return centre, np.sqrt(np.maximum(variance, error**2))
