"""Summaries of the weights on each cell's outcome."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from jaxtyping import Bool, Float, Real
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.sampling import subgroup_members
from deepinc.estimation.weight_sums import Sums, moments

Cells = Real[ndarray, "groups H D"]


@dataclass(frozen=True, eq=False)
class Diagnostics:
    observed: Cells  # subjects whose outcome is known, with those who had a terminal event
    clusters: Cells  # that hold them
    ess: Cells  # Kish's effective sample size of the weights on Y_t
    mean_weight: Cells  # near 1 unless a kind of subject has vanished
    max_weight: Cells
    events: Cells  # for a 0/1 outcome, the effective sample size of its rarer value
    vanishing: Cells  # the share of the population whose chance of staying so far is tiny
    straying: Cells  # the same for their chance of being never, or always, treated so far
    capped: Cells  # the share of subjects on whom the cap has bound
    capped_weight: Cells  # the share of all weight that the cap has taken off
    floored: Cells  # the share of subjects on whom the floor has bound
    stranded: Cells  # the share in groups of which hardly anyone is observed
    # With memory, the p-value of the test of lasting effects, in the cells that rest on it.
    lasting: Cells | None = None
    tail: Cells | None = None  # with doses, the share that delta moves to the rarest, at any step

    @property
    def sizes(self) -> Cells:
        """The effective number of subjects, or of events, behind each cell."""
        return np.fmin(self.ess, self.events)

    def by_name(self) -> dict[str, Cells]:
        return {name: values for name, values in vars(self).items() if values is not None}

    @classmethod
    def mean(cls, repeats: list[Diagnostics]) -> Diagnostics:
        names = repeats[0].by_name()
        return cls(**{name: np.mean([getattr(r, name) for r in repeats], 0) for name in names})

    @classmethod
    def joined(cls, parts: list[Diagnostics]) -> Diagnostics:
        """From runs of horizons, in order."""
        names = parts[0].by_name()
        return cls(**{name: np.hstack([getattr(p, name) for p in parts]) for name in names})


def diagnose(
    panel: Panel, grid: Grid, sums: Sums, stranded: Float[ndarray, "groups T"]
) -> Diagnostics:
    """`sums` are over all of the panel."""
    members = subgroup_members(panel)
    sizes = np.maximum(members.sum(1), 1)[:, None, None]
    totals = np.maximum(members @ panel.weights, 1e-300)[:, None, None]
    counts = [_counts(panel, members & panel.observed[:, s]) for s in grid.horizons]
    found = _spread(sums, totals) | {
        **{name: np.stack([c[name] for c in counts], 1)[..., None] for name in counts[0]},
        **{name: sums[name] / totals for name in ("vanishing", "straying")},
        **{name: sums[name] / sizes for name in ("capped", "floored")},
        "capped_weight": np.maximum.accumulate(sums["trimmed"], 1)[:, grid.horizons] / totals,
        "stranded": stranded[:, grid.horizons, None],
    }
    if "tail" in sums:
        found["tail"] = np.maximum.accumulate(sums["tail"], 1)[:, grid.horizons] / totals
    return Diagnostics(**{k: np.broadcast_to(v, sums["largest"].shape) for k, v in found.items()})


def diagnose_subsets(panel: Panel, grid: Grid, chosen: Bool[ndarray, "n H D"]) -> Diagnostics:
    """For plain means over the subjects `chosen`, which have no fitted weights."""
    shares, shape = panel.weights[None] / panel.weights.sum(), (1, *chosen.shape[1:])
    found = {f.name: np.full(shape, np.nan) for f in fields(Diagnostics) if f.default is not None}
    for h, d in np.ndindex(chosen.shape[1:]):
        weight = chosen[:, h, d, None] / max((shares @ chosen[:, h, d]).item(), 1e-300)
        sums = moments(panel, int(grid.horizons[h]), weight, shares)
        for name, value in (_spread(sums, 1.0) | _counts(panel, chosen[None, :, h, d])).items():
            found[name][0, h, d] = value.item()
    return Diagnostics(**found)


def _spread(sums: Sums, totals: ndarray | float) -> dict[str, ndarray]:
    def kish(kind: str) -> ndarray:
        squares = sums[f"{kind}_squares"]
        return np.nan_to_num(sums[f"{kind}_total"] ** 2 / np.where(squares > 0, squares, np.nan))

    binary = "ones_total" in sums
    return {
        "ess": kish("all"),
        "mean_weight": sums["all_total"] / totals,
        "max_weight": sums["largest"],
        "events": np.minimum(kish("zeros"), kish("ones")) if binary else np.array(np.nan),
    }


def _counts(panel: Panel, seen: Bool[ndarray, "groups n"]) -> dict[str, ndarray]:
    clusters = [np.count_nonzero(np.bincount(panel.cluster[group])) for group in seen]
    return {"observed": seen.sum(1), "clusters": np.array(clusters)}
