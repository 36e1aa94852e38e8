"""The rules that a reliable cell must pass. docs/diagnostics.md gives the evidence for them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Shaped
from numpy import ndarray

from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.positivity import SMALLEST_SHARE
from deepinc.estimation.sampling import FEWEST_CLUSTERS

FEWEST_OBSERVED = 10
LOWEST_ESS = 50
LASTING_LEVEL = 0.01  # of the test of lasting effects

_MILDER = (
    "Use deltas nearer 1, an earlier horizon, or a shorter window= of steps in which delta acts."
)
_NOT_NORMAL = "A normal interval cannot be trusted there."


@dataclass(frozen=True)
class Rule:
    reason: str
    fails: Callable[[Diagnostics], Bool[ndarray, "groups H D"]]
    remedy: str = _MILDER
    positivity: bool = True  # at delta = 0 or infinity, failing it shows a lack of positivity

    @property
    def collapse(self) -> bool:
        """It fails when the weights have grown too uneven."""
        return self.remedy == _MILDER


def estimable(cells: Diagnostics) -> Bool[ndarray, "groups H D"]:
    return (cells.observed >= FEWEST_OBSERVED) & (cells.clusters >= 2)


def _lasting(cells: Diagnostics) -> Bool[ndarray, "groups H D"]:
    return (np.ones(cells.ess.shape) if cells.lasting is None else cells.lasting) < LASTING_LEVEL


# A cell's reason is that of the first rule that it fails.
_RULES = (
    Rule(
        "not estimable: too few subjects are observed",
        lambda cells: ~estimable(cells),
        "Their rows are empty.",
    ),
    Rule(
        "a group of subjects cannot stay this long",
        lambda cells: cells.stranded >= SMALLEST_SHARE,
        "The data cannot say what would have happened to them.",
        positivity=False,
    ),
    Rule(
        "some kinds of subject almost never stay this long",
        lambda cells: cells.vanishing > 0.05,
        "The data cannot say what would have happened to them; use an earlier horizon.",
        positivity=False,
    ),
    Rule(
        "treatment has lasting effects, which memory assumes away",
        _lasting,
        "Try a larger memory, or leave it out and use a window= or an earlier horizon.",
        positivity=False,
    ),
    Rule(
        "some kinds of subject almost never follow this rule", lambda cells: cells.straying > 0.05
    ),
    Rule(
        "delta leans on the far tail of the dose",
        lambda cells: (np.zeros(cells.ess.shape) if cells.tail is None else cells.tail) > 0.1,
        "Use deltas nearer 1, and check the extreme doses for errors.",
    ),
    Rule("the effective sample size is too small", lambda cells: cells.ess < LOWEST_ESS),
    Rule("the weights do not average 1", lambda cells: np.abs(cells.mean_weight - 1) > 0.25),
    Rule("the cap on the weights binds heavily", lambda cells: cells.capped_weight > 0.1),
    Rule("too few events", lambda cells: cells.events < 20, _NOT_NORMAL, positivity=False),
    Rule(
        "too few clusters",
        lambda cells: cells.clusters < FEWEST_CLUSTERS,
        _NOT_NORMAL,
        positivity=False,
    ),
)
RULES = {rule.reason: rule for rule in _RULES}


def reasons(cells: Diagnostics) -> Shaped[ndarray, "groups H D"]:
    """Why each cell is not reliable, or "" if it is."""
    return np.select([rule.fails(cells) for rule in _RULES], list(RULES), "")
