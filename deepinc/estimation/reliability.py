"""The checks that a reliable cell must pass. docs/diagnostics.md gives the evidence for them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Shaped
from numpy import ndarray

from deepinc.data.audit import COARSE, FORETOLD, SELECTED, UNADJUSTED
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.positivity import SMALLEST_SHARE
from deepinc.estimation.sampling import FEWEST_CLUSTERS

FEWEST_OBSERVED = 10
LOWEST_ESS = 50
_COCHRAN = 25  # a normal interval needs this many subjects, times the squared skewness
LASTING_LEVEL = 0.01  # of the test of lasting effects
CERTAIN = "certain"  # the key of a check that follows from the question, and needs no fit

_TABLE = "The warning about the table says what to do."
_COMPARISON = "It is there for comparison; quote the default estimator."
_NOT_NORMAL = "A normal interval cannot be trusted there."


@dataclass(frozen=True)
class Check:
    reason: str
    # None if it is settled before the fit, and stands in `Record.doubts`
    fails: Callable[[Diagnostics], Bool[ndarray, "groups H D"] | bool] | None
    remedy: str = ""  # if empty, a milder question is advised, from the cells that pass
    positivity: bool = True  # at delta = 0 or infinity, failing it shows a lack of positivity


def estimable(cells: Diagnostics) -> Bool[ndarray, "groups H D"]:
    return (cells.observed >= FEWEST_OBSERVED) & (cells.clusters >= 2)


# A cell's reason is that of the first check that it fails. Saved runs hold the keys.
CHECKS = {
    "observed": Check(
        "not estimable: too few subjects are observed",
        lambda cells: ~estimable(cells),
        "Their rows are empty.",
    ),
    COARSE: Check("the steps are too coarse for the changes of treatment", None, _TABLE, False),
    FORETOLD: Check("a column gives away the treatment", None, _TABLE, False),
    CERTAIN: Check(
        "treatment is certain on the rows where delta acts",
        None,
        "The warning about only= says what to do.",
        positivity=False,
    ),
    SELECTED: Check("this estimator ignores dropout", None, _COMPARISON, False),
    UNADJUSTED: Check("this estimator ignores confounding", None, _COMPARISON, False),
    "stranded": Check(
        "a group of subjects cannot stay this long",
        lambda cells: cells.stranded >= SMALLEST_SHARE,
        "The data cannot say what would have happened to them.",
        positivity=False,
    ),
    "vanishing": Check(
        "some kinds of subject almost never stay this long",
        lambda cells: cells.vanishing > 0.05,
        "The data cannot say what would have happened to them; use an earlier horizon.",
        positivity=False,
    ),
    "lasting": Check(
        "treatment has lasting effects, which memory assumes away",
        lambda cells: cells.lasting is not None and cells.lasting < LASTING_LEVEL,
        "Try a larger memory, or leave it out and use a window= or an earlier horizon.",
        positivity=False,
    ),
    "straying": Check(
        "some kinds of subject almost never follow this rule", lambda cells: cells.straying > 0.05
    ),
    "tail": Check(
        "delta leans on the far tail of the dose",
        lambda cells: cells.tail is not None and cells.tail > 0.1,
        "Ask for a smaller change, and check the extreme doses for errors.",
    ),
    "ess": Check("the effective sample size is too small", lambda cells: cells.ess < LOWEST_ESS),
    "mean_weight": Check(
        "the weights do not average 1", lambda cells: np.abs(cells.mean_weight - 1) > 0.25
    ),
    "capped_weight": Check(
        "the cap on the weights binds heavily", lambda cells: cells.capped_weight > 0.1
    ),
    "events": Check(
        "too few events", lambda cells: cells.events < 20, _NOT_NORMAL, positivity=False
    ),
    "constant": Check(
        "everyone has the same outcome",
        lambda cells: cells.skewness is not None and np.isnan(cells.skewness),
        "Check that outcome= names the right column.",
        positivity=False,
    ),
    "skewness": Check(
        "the outcome is too skewed for so few subjects",
        lambda cells: cells.skewness is not None and cells.ess < _COCHRAN * cells.skewness**2,
        "A few extreme values carry its mean, so a normal interval would miss too often. Check "
        "them for errors; or analyse its logarithm, or cap it, and say so.",
        positivity=False,
    ),
    "clusters": Check(
        "too few clusters",
        lambda cells: cells.clusters < FEWEST_CLUSTERS,
        _NOT_NORMAL,
        positivity=False,
    ),
    "biased": Check(
        "the learning fell short, and left a bias",
        lambda cells: cells.biased is not None and cells.biased > 0,
        "The warning about the learning says what to try.",
        positivity=False,
    ),
}
COLLAPSE = ("straying", "ess", "mean_weight", "capped_weight")  # the weights grew too uneven


def failures(
    cells: Diagnostics, doubts: Collection[str], acting: Bool[ndarray, " D"]
) -> dict[str, Bool[ndarray, "groups H D"]]:
    """For the key of each check, the cells that fail it."""
    doubted = {key: acting | (key == SELECTED) for key in doubts}
    return {
        key: np.broadcast_to(
            check.fails(cells) if check.fails else doubted.get(key, False), cells.ess.shape
        )
        for key, check in CHECKS.items()
    }


def first_failed(failed: dict[str, Bool[ndarray, "groups H D"]]) -> Shaped[ndarray, "groups H D"]:
    """The key of the first check that each cell fails, or "" if it is reliable."""
    return np.select([*failed.values()], [*failed], "")
