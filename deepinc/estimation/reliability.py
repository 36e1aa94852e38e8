"""The checks that a reliable cell must pass. docs/benchmarks.md gives the evidence for them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Shaped
from numpy import ndarray

from deepinc.data.audit import COARSE, FORETOLD
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.positivity import MIN_STRANDED_SHARE

MIN_OBSERVED = 10  # subjects: fewer give no usable standard error, so the cell is left empty
MIN_CLUSTERS = 4  # with fewer, the standard error has two degrees of freedom at most
# Below this effective sample size an interval still covers, but its estimate is little more than
# noise. So such a cell gets a warning, and is not chosen for the headline. With survey
# weights it fails, since a mean that one subject dominates hides its own error.
THIN_ESS = 5
MAX_UNREPRESENTED = 0.05  # the share of people for whom a cell may rest on extrapolation alone
# The weights should average 1. They fail if they are off by this much, and by so many of their
# own standard errors.
MAX_WEIGHT_GAP, MAX_WEIGHT_Z = 0.1, 4.0
MAX_TAIL_SHARE = 0.1  # the share of people who may be moved onto the rarest doses
COCHRAN_FACTOR = 25  # a normal interval needs this many subjects, times the squared skewness
LASTING_LEVEL = 0.01  # of the test of lasting effects: strict, since failing it rules cells out
# The keys of checks that other code acts on.
CERTAIN, SELECTED, UNADJUSTED, BIASED = "certain", "selected", "unadjusted", "biased"
UNLIKE = "unlike_trials"


@dataclass(frozen=True)
class Check:
    """One way in which a cell can fail to be reliable."""

    reason: str
    # The cells that fail, or None where the check does not apply. If there is no such function,
    # the check needs no fit, and a finding with its key rules out the cells.
    fails: Callable[[Diagnostics], Bool[ndarray, "groups H #D"] | None] | None = None
    remedy: str = ""  # if empty, a milder question is advised, from the cells that pass
    positivity: bool = True  # at delta = 0 or infinity, failing it shows a lack of positivity


def estimable(cells: Diagnostics) -> Bool[ndarray, "groups H D"]:
    """Return a mask of the cells with enough subjects and clusters for a standard error."""
    return (cells.observed >= MIN_OBSERVED) & (cells.clusters >= 2)


def _weights_are_off(cells: Diagnostics) -> Bool[ndarray, "groups H D"]:
    gap = np.abs(cells.mean_weight - 1)
    std_error = cells.mean_weight / np.sqrt(np.fmax(cells.ess, 1))
    return (gap > MAX_WEIGHT_GAP) & (gap > MAX_WEIGHT_Z * std_error)


def _no_events(cells: Diagnostics) -> Bool[ndarray, "groups H 1"] | None:
    """Fail the horizons with no events under any delta. One arm with none has an interval."""
    if np.isnan(cells.events).all():
        return None
    return ~np.any(cells.events > 0, axis=-1, keepdims=True)


# A cell's reason is that of the first check that it fails. Saved runs hold the keys.
CHECKS = {
    "observed": Check(
        "not estimable: too few subjects are observed",
        lambda cells: ~estimable(cells),
        "Their rows are empty.",
    ),
    COARSE: Check("the steps are too coarse for the changes of treatment", positivity=False),
    FORETOLD: Check("a column gives away the treatment", positivity=False),
    CERTAIN: Check("treatment is certain on the rows where delta acts", positivity=False),
    SELECTED: Check("this estimator ignores dropout", positivity=False),
    UNADJUSTED: Check("this estimator ignores confounding", positivity=False),
    UNLIKE: Check("the trials that reach this time are unlike the others", positivity=False),
    "stranded": Check(
        "a group of subjects cannot stay this long",
        lambda cells: cells.stranded >= MIN_STRANDED_SHARE,
        positivity=False,
    ),
    "vanishing": Check(
        "some kinds of subject almost never stay this long",
        lambda cells: cells.vanishing > MAX_UNREPRESENTED,
        "The data cannot say what would have happened to them; use an earlier horizon.",
        positivity=False,
    ),
    "lasting": Check(
        "treatment has lasting effects, which memory assumes away",
        lambda cells: None if cells.lasting is None else cells.lasting < LASTING_LEVEL,
        "Try a larger memory, or leave it out and use a window= or an earlier horizon.",
        positivity=False,
    ),
    "straying": Check(
        "some kinds of subject almost never follow this rule",
        lambda cells: cells.straying > MAX_UNREPRESENTED,
    ),
    "tail": Check(
        "delta leans on the far tail of the dose",
        lambda cells: None if cells.tail is None else cells.tail > MAX_TAIL_SHARE,
        "Ask for a smaller change, and check the extreme doses for errors.",
    ),
    "ess": Check("the effective sample size is too small"),  # made in results/review
    "mean_weight": Check("the weights do not average 1", _weights_are_off),
    "capped_weight": Check("the cap on the weights binds heavily"),  # in formats 1 to 3 alone
    "events": Check(
        "too few events",
        _no_events,
        "Everyone who is observed has the same outcome there. Use a later horizon.",
        positivity=False,
    ),
    "constant": Check(
        "everyone has the same outcome",
        lambda cells: None if cells.skewness is None else np.isnan(cells.skewness),
        "Check that outcome= names the right column.",
        positivity=False,
    ),
    "skewness": Check(
        "the outcome is too skewed for so few subjects",
        lambda cells: (
            None if cells.skewness is None else cells.ess < COCHRAN_FACTOR * cells.skewness**2
        ),
        "A few extreme values carry its mean, so a normal interval would miss too often. Check "
        "them for errors; or analyse its logarithm, or cap it, and say so. For a count of events, "
        "give event= in place of count_events, and so analyse the first.",
        positivity=False,
    ),
    "clusters": Check(
        "too few clusters",
        lambda cells: cells.clusters < MIN_CLUSTERS,
        "A normal interval cannot be trusted there.",
        positivity=False,
    ),
    BIASED: Check(
        "the learning fell short, and left a bias",
        lambda cells: None if cells.biased is None else cells.biased > 0,
        positivity=False,
    ),
}


def failures(
    cells: Diagnostics, finding_keys: Collection[str], acting: Bool[ndarray, " D"]
) -> dict[str, Bool[ndarray, "groups H D"]]:
    """Return, for the key of each check that applies, the cells that fail it.

    `finding_keys` are those of the findings that needed no fit. Most of those leave the null delta
    alone, and rule out the columns that are `acting`.
    """
    failed = {}
    for key, check in CHECKS.items():
        if check.fails is not None:
            mask = check.fails(cells)
        elif key in finding_keys:
            mask = np.ones_like(acting) if key == SELECTED else acting
        else:
            mask = None
        if mask is not None:
            failed[key] = np.broadcast_to(mask, cells.ess.shape)
    return failed


def first_failed(failed: dict[str, Bool[ndarray, "groups H D"]]) -> Shaped[ndarray, "groups H D"]:
    """Return the key of the first check that each cell fails, or "" if it is reliable."""
    keys = [key for key in CHECKS if key in failed]
    return np.select([failed[key] for key in keys], keys, "")
