"""The estimators on offer: what each does differently, and where its interval is not valid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid


@dataclass(frozen=True)
class Estimator:
    title: str
    caveat: str = ""
    split: bool = True  # nuisances are predicted out of fold
    selects: bool = False  # it keeps some subjects, by what happened to them later


ESTIMATORS = {
    "efficient": Estimator("the cross-fitted efficient estimator"),
    "sdr": Estimator("the cross-fitted, sequentially doubly robust estimator"),
    "ipw": Estimator(
        "inverse probability weighting",
        "The interval of inverse weighting treats the weights as known. It is not valid when "
        "they are learned flexibly, and it misses the uncertainty in the propensity that defines "
        "the effect.",
    ),
    "plugin": Estimator(
        "the plug-in Z-estimator, without sample splitting",
        "The plug-in estimator uses the data twice. Its interval is not valid for a learner that "
        "can overfit, such as a forest or a network.",
        split=False,
    ),
    "finishers": Estimator(
        "Kennedy's estimator on those who finished",
        "This estimator ignores dropout. Its estimate and interval are not valid unless people "
        "leave completely at random.",
        selects=True,
    ),
    "gcomp": Estimator(
        "g-computation, with bootstrap standard errors",
        "The bootstrap interval of g-computation is not guaranteed to be valid: it misses the "
        "bias of flexibly learned regressions. Prefer estimator=sdr.",
        split=False,
    ),
    "complete_case": Estimator(
        "the simple complete-case comparison",
        "The complete-case comparison adjusts for nothing. It is not valid unless both adherence "
        "and dropout are completely at random.",
        split=False,
        selects=True,
    ),
}


def followers(panel: Panel, grid: Grid) -> Array:
    """(n, H, D): observed, and so far never (delta 0) or always (infinity) treated."""
    acts = grid.shifted(panel)
    never = ~np.logical_or.accumulate(acts & panel.treatment, axis=1)
    always = ~np.logical_or.accumulate(acts & ~panel.treatment, axis=1)
    followed = [
        never if d == 0 else always if d == np.inf else np.ones_like(acts) for d in grid.deltas
    ]
    return (np.stack(followed, axis=-1) & panel.observed[..., None])[:, grid.horizons]


def complete_case(panel: Panel, grid: Grid) -> Array:
    """Influence values of the mean outcome among the `followers`."""
    y = np.nan_to_num(panel.carried_outcome[:, grid.horizons, None])
    chosen = followers(panel, grid)
    weight = chosen / np.maximum(np.average(chosen, axis=0, weights=panel.weights), 1e-300)
    mean = np.average(weight * y, axis=0, weights=panel.weights)
    return mean + weight * (y - mean)
