"""Negative controls: outcomes that the treatment cannot change, and the test that none seems to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int
from numpy import ndarray

from deepinc.estimation.inference import bands
from deepinc.estimation.sampling import Sampling

CONTROLS_LEVEL = 0.01  # of the test: strict, since failing it casts doubt on the whole study
MIN_EVENTS = 20  # with fewer, a control's t statistic is too far from normal to join the test


@dataclass(frozen=True, eq=False)
class Controls:
    """The estimated risks of the negative controls, and the counts behind them."""

    names: tuple[str, ...]
    risks: Sampling  # at the last horizon, with the controls in place of the horizons
    at_risk: Int[ndarray, " controls"]
    events: Int[ndarray, " controls"]


def all_null(
    differences: Sampling, cells: Bool[ndarray, "1 controls D"], draws: int, seed: int
) -> float:
    """Return the p-value of the hypothesis that the controls' differences are 0 in these cells.

    The statistic is the largest t statistic, of each control and of their sum in standard errors.
    The sum finds a bias that is too small to show in any one, if it moves them all one way.
    """
    error = differences.std_error
    scale = np.where(cells & (error > 0), 1 / np.where(error > 0, error, 1), 0)
    estimate, root = np.nan_to_num(differences.estimate) * scale, differences.root * scale
    estimate, root = (np.append(v, v.sum(-2, keepdims=True), axis=-2) for v in (estimate, root))
    together = replace(differences, estimate=estimate, root=root, imputations=0)
    return bands(together, 0.95, draws, seed).all_zero(np.ones(estimate.shape, bool))
