"""Summaries of the weights on each cell's outcome, from sums that add over the folds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
from jaxtyping import Bool, Float, Real
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates
from deepinc.estimation.remainder import SOURCES
from deepinc.estimation.sampling import subgroup_members
from deepinc.estimation.weights import Bounds, Carried, cumulative_weights

Cells = Real[ndarray, "groups H D"]
# Each is (groups, H, D), but for "trimmed" and "tail", which have every step.
Sums = dict[str, ndarray]


def tiny_chance(study_size: int) -> float:
    """Return the chance of staying below which a study of this size holds too few such people."""
    return min(0.1, 1.5 / float(np.sqrt(study_size)))


def tiny_adherence(study_size: int) -> float:
    """Return that limit for the treatment that a policy asks for, where a lower chance will do."""
    return tiny_chance(study_size) / 3


def weight_sums(
    panel: Panel,
    grid: Grid,
    gates: Gates,
    bounds: Bounds,
    study_size: int,
    faded: Carried | None = None,
) -> Sums:
    """Return the sums behind the diagnostics, for some of a study's subjects.

    They add over folds and chunks, so that no process needs every weight. `gates` are `prepared`.
    """
    members = subgroup_members(panel)
    survey, shape = members * panel.weights, (len(members), len(grid.deltas))
    ended_weight = np.zeros((panel.n, len(grid.deltas)))  # fixed at a terminal event
    capped, floored = np.zeros(ended_weight.shape, bool), np.zeros(panel.n, bool)
    chance_so_far, adherence = np.ones(panel.n), np.ones(ended_weight.shape)
    vanished, strayed = np.zeros(shape), np.zeros(shape)
    min_chance, min_adherence, sums = (
        tiny_chance(study_size),
        tiny_adherence(study_size),
        defaultdict(list),
    )
    for s, (carried, move) in enumerate(cumulative_weights(panel, grid, gates, faded)):
        rows = panel.present[:, s]
        retention, recording, returning = (
            g[rows, s] for g in (gates.retention, gates.recording, gates.returning)
        )
        arriving, survey_here = carried * move.weight, survey[:, rows]

        excess = np.maximum(carried * bounds.capped_factor(move) - bounds.cap, 0)
        capped[rows] |= excess > 0
        sums["trimmed"].append(survey_here @ excess)
        if (rare := panel.scale.in_tail) is not None:
            moved = move.acts[:, None] & grid.acting
            sums["tail"].append(survey_here @ (carried * move.mean(rare * 1.0) * moved))
        floored[rows] |= retention <= bounds.floor

        # Count a subject when their chance first turns tiny: until then their weight is stable.
        attendance = gates.attendance(panel, s)
        vanishes_here, vanishes_onward = (
            (chance_so_far[rows] >= min_chance)
            & (chance_so_far[rows] * retention * last < min_chance)
            for last in (attendance * recording, returning)
        )
        strayed += survey_here @ (carried * move.unsupported(min_adherence))
        if move.policy.strict(move.deltas).any():
            # Weights cannot show a failure of treatment positivity in a small part of the
            # population: those who would have had the large ones are not in the data.
            before = adherence[rows]
            adherence[rows] = np.minimum(before, move.adherence())  # at their worst step
            strays = (before >= min_adherence) & (adherence[rows] < min_adherence)
            strayed += survey_here @ (carried * strays)

        if s in grid.horizons:
            weight = ended_weight.copy()
            inverse_chance = panel.recorded[rows, s] / (attendance * retention * recording)
            weight[rows] = arriving * inverse_chance[:, None]
            at_horizon = floored.copy()
            at_horizon[rows] |= np.minimum(attendance, recording) <= bounds.floor
            horizon_sums = _weight_moments(panel, s, weight, survey) | {
                "vanishing": vanished + (survey_here * vanishes_here) @ arriving,
                "straying": strayed.copy(),
                "capped": (members * 1.0) @ capped,
                "floored": (members * 1.0) @ at_horizon[:, None],
            }
            for name, values in horizon_sums.items():
                sums[name].append(np.broadcast_to(values, shape))

        # Go on to the next step.
        vanished = vanished + (survey_here * vanishes_onward) @ arriving
        chance_so_far[rows] *= retention * returning
        floored[rows] |= returning <= bounds.floor
        ended_weight[panel.ends[:, s]] = (arriving / retention[:, None])[panel.ends[rows, s]]
    return {name: np.stack(values, 1) for name, values in sums.items()}


def _weight_moments(
    panel: Panel, step: int, weight: Float[ndarray, "n D"], survey: Float[ndarray, "groups n"]
) -> Sums:
    """Return the moments of the weights on one step's outcome: of all, and of each 0/1 value."""
    y, squared = panel.carried_outcome[:, step], weight**2
    sums = {"largest": np.array([weight[group > 0].max(0, initial=0) for group in survey])}
    kinds = {"all": ~np.isnan(y)}
    if panel.kind != "continuous":
        kinds |= {"zeros": y == 0, "ones": y == 1}
    for name, subjects in kinds.items():
        of_kind = survey * subjects
        sums |= {f"{name}_total": of_kind @ weight, f"{name}_squares": of_kind**2 @ squared}
    return sums


def added(chunks: Iterable[Sums]) -> Sums:
    """Combine the sums of separate sets of subjects."""
    listed = list(chunks)
    return {
        name: (np.max if name == "largest" else np.sum)([chunk[name] for chunk in listed], axis=0)
        for name in listed[0]
    }


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What the checks of reliability read. docs/diagnostics.md explains each column."""

    observed: Cells  # subjects whose outcome is known, with those who had a terminal event
    clusters: Cells  # that hold them
    ess: Cells  # Kish's effective sample size of the weights on Y_t
    mean_weight: Cells  # near 1 unless a kind of subject has vanished
    max_weight: Cells
    events: Cells  # for a 0/1 outcome, the effective sample size of its rarer value
    vanishing: Cells  # the share of the population whose chance of staying so far is tiny
    straying: Cells  # the same for their chance, at some step, of what the policy asks
    capped: Cells  # the share of subjects on whom the cap has bound
    capped_weight: Cells  # the share of all weight that the cap has taken off
    floored: Cells  # the share of subjects on whom the floor has bound
    stranded: Cells  # the share in groups of which hardly anyone is observed
    # With memory, the p-value of the test of lasting effects, in the cells that rest on it.
    lasting: Cells | None = None
    tail: Cells | None = None  # with doses, the share that delta moves to the rarest, at any step
    # The joint check, for everyone: the bias that the learning seems to have left, and its error.
    treatment_bias: Cells | None = None
    treatment_bias_error: Cells | None = None
    dropout_bias: Cells | None = None
    dropout_bias_error: Cells | None = None
    step_bias: Cells | None = None
    step_bias_error: Cells | None = None
    curvature: Cells | None = None  # the bias for each unit of the propensity's squared error
    propensity_bias: Cells | None = None  # the bias from that squared error, as estimated
    bias: Cells | None = None  # all that the intervals allow for
    skewness: Cells | None = None  # of an outcome that is not 0/1; NaN if it is constant
    biased: Cells | None = None  # 1 if that check, or the balance check, finds a material bias

    @property
    def sizes(self) -> Cells:
        """The effective number of subjects, or of events, behind each cell."""
        return np.fmin(self.ess, self.events)

    def by_name(self) -> dict[str, Cells]:
        """Return the diagnostics that apply to this fit."""
        return {name: values for name, values in vars(self).items() if values is not None}

    @classmethod
    def mean(cls, repeats: list[Diagnostics]) -> Diagnostics:
        """Average over repeats, or over imputations."""
        names = repeats[0].by_name()
        return cls(**{name: np.mean([getattr(r, name) for r in repeats], 0) for name in names})

    @classmethod
    def joined(cls, blocks: list[Diagnostics], axis: int = 1) -> Diagnostics:
        """Join consecutive blocks of horizons, or of columns."""
        names = blocks[0].by_name()
        return cls(
            **{
                name: np.concatenate([getattr(block, name) for block in blocks], axis)
                for name in names
            }
        )


def diagnose(
    panel: Panel, grid: Grid, sums: Sums, stranded: Float[ndarray, "groups T"]
) -> Diagnostics:
    """Return each cell's diagnostics, from `weight_sums` over the whole panel."""
    members = subgroup_members(panel)
    sizes = np.maximum(members.sum(1), 1)[:, None, None]
    totals = np.maximum(members @ panel.weights, 1e-300)[:, None, None]
    counts = [_counts(panel, members & panel.observed[:, s]) for s in grid.horizons]
    columns = _weight_summaries(sums, totals) | {
        **{name: np.stack([c[name] for c in counts], 1)[..., None] for name in counts[0]},
        **{name: sums[name] / totals for name in ("vanishing", "straying")},
        **{name: sums[name] / sizes for name in ("capped", "floored")},
        "capped_weight": np.maximum.accumulate(sums["trimmed"], 1)[:, grid.horizons] / totals,
        "stranded": stranded[:, grid.horizons, None],
    }
    if "curvature" in sums:
        for name in (f"{source}_bias" for source in SOURCES):
            columns[name] = sums[name] / totals[:1]
            columns[f"{name}_error"] = np.sqrt(sums[f"{name}_squares"]) / totals[:1]
        columns["curvature"] = sums["curvature"] / totals[:1]
    if "tail" in sums:
        columns["tail"] = np.maximum.accumulate(sums["tail"], 1)[:, grid.horizons] / totals
    if panel.kind == "continuous":
        columns["skewness"] = np.stack(
            [_skewness(panel, members, int(s)) for s in grid.horizons], 1
        )
    columns["straying"] = np.minimum(columns["straying"], 1)
    return Diagnostics(**{k: np.broadcast_to(v, sums["largest"].shape) for k, v in columns.items()})


def _skewness(panel: Panel, members: Bool[ndarray, "groups n"], step: int) -> ndarray:
    """Return the observed outcome's skewness in each group, or NaN where it is constant."""
    skewness = np.full((len(members), 1), np.nan)
    for g, seen in enumerate(members & panel.observed[:, step]):
        y, weights = panel.carried_outcome[seen, step], panel.weights[seen]
        if len(y) and np.ptp(y) > 0:
            y = (y - np.average(y, weights=weights)) / np.ptp(y)
            skewness[g] = weights @ y**3 / (weights @ y**2) ** 1.5 * np.sqrt(weights.sum())
    return skewness


def diagnose_subsets(panel: Panel, grid: Grid, chosen: Bool[ndarray, "n H D"]) -> Diagnostics:
    """Return the diagnostics of plain means over the subjects `chosen`, with no fitted weights."""
    shares, shape = panel.weights[None] / panel.weights.sum(), (1, *chosen.shape[1:])
    columns = {f.name: np.full(shape, np.nan) for f in fields(Diagnostics) if f.default is not None}
    for h, d in np.ndindex(chosen.shape[1:]):
        weight = chosen[:, h, d, None] / max((shares @ chosen[:, h, d]).item(), 1e-300)
        sums = _weight_moments(panel, int(grid.horizons[h]), weight, shares)
        for name, value in (
            _weight_summaries(sums, 1.0) | _counts(panel, chosen[None, :, h, d])
        ).items():
            columns[name][0, h, d] = value.item()
    return Diagnostics(**columns)


def _weight_summaries(sums: Sums, totals: ndarray | float) -> dict[str, ndarray]:
    """Return the effective sample sizes, and the mean and largest weight, from their moments."""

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
    """Count each group's observed subjects, and the clusters that hold them."""
    clusters = [np.count_nonzero(np.bincount(panel.cluster[group])) for group in seen]
    return {"observed": seen.sum(1), "clusters": np.array(clusters)}
