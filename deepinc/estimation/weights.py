"""The cumulative weights.

W_0 = 1,    W_s = W_{s-1} w_s R_s R'_s / (omega_s omega'_s)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.policies.intervention import Move
from deepinc.estimation.predictions import Gates

# A product over hundreds of steps must not overflow, even when squared.
MAX_WEIGHT = 1e60
Carried = Sequence[Float[ndarray, "_ D"]]  # W_{s-1} of the subjects present at each step


@dataclass(frozen=True)
class Bounds:
    """The limits that keep the cumulative weights finite."""

    cap: float  # on W_{s-1} in the sum, and not in the product
    floor: float  # under the chances of staying
    through_step: bool = True  # under a policy with no score, the cap is on W_{s-1} w_s

    def capped_factor(self, move: Move) -> Float[ndarray, "rows D"] | float:
        """Return the factor on W_{s-1} that the cap takes in too.

        With no score, a step's term has mean 0 given its treatment if m is right. So the cap can
        then depend on that treatment, and still add no bias.
        """
        if move.policy.has_score or not self.through_step:
            return 1.0
        return np.maximum(move.weight, 1)


def cumulative_weights(
    panel: Panel, grid: Grid, gates: Gates, faded: Carried | None = None
) -> Iterator[tuple[Float[ndarray, "rows D"], Move]]:
    """Yield W_{s-1} of those present, with the step's q and w, up to the last horizon.

    `faded` takes the place of the exact product.
    """
    weight = np.ones((panel.n, len(grid.deltas)))
    for s in range(grid.horizons[-1] + 1):
        rows, move = panel.present[:, s], grid.intervention.at(panel, gates, s)
        yield weight if faded is None else faded[s], move
        if faded is None:
            weight = passed_on(panel, gates, s, weight, move)[panel.returns[rows, s]]


def capped_weights(
    panel: Panel, grid: Grid, gates: Gates, cap: float, faded: Carried | None = None
) -> Carried:
    """Return W_{s-1} at each step, exact or `faded`, and no larger than `cap`."""
    exact = (weight for weight, _ in cumulative_weights(panel, grid, gates))
    return [weight if np.isinf(cap) else np.minimum(weight, cap) for weight in faded or exact]


def capped_through_step(
    panel: Panel, grid: Grid, gates: Gates, bounds: Bounds, carried: Carried
) -> Carried:
    """Return `carried`, lowered where it would pass the cap together with the step's factor."""
    if grid.policy.has_score:
        return carried
    moves = (grid.intervention.at(panel, gates, s) for s in range(len(carried)))
    pairs = zip(carried, moves, strict=True)
    return [np.minimum(weight, bounds.cap / bounds.capped_factor(move)) for weight, move in pairs]


def passed_on(
    panel: Panel, gates: Gates, step: int, carried: Float[ndarray, "rows D"], move: Move
) -> Float[ndarray, "rows D"]:
    """Return W_{s-1} w_s / (omega_s omega'_s): each subject's weight, if they pass both gates."""
    rows = panel.present[:, step]
    passing = gates.retention[rows, step] * gates.returning[rows, step]
    return np.minimum(carried * move.weight / passing[:, None], MAX_WEIGHT)


def attendance_weight(panel: Panel, gates: Gates, step: int) -> Float[ndarray, " rows"]:
    """Return the further factor on W_{t-1} at its horizon t, where only those who attend count."""
    return panel.attends[panel.present[:, step], step] / gates.attendance(panel, step)


def share_treated(
    panel: Panel, grid: Grid, gates: Gates, faded: Carried | None = None
) -> Float[ndarray, "T D"]:
    """Return the share treated under each delta, of those who have had no terminal event."""
    shares = []
    for s, (carried, move) in enumerate(cumulative_weights(panel, grid, gates, faded)):
        survey = panel.weights[panel.present[:, s]]
        total = survey @ carried
        shares.append(
            survey @ (carried * move.mean(panel.scale.amounts)) / np.where(total > 0, total, np.nan)
        )
    return np.array(shares)
