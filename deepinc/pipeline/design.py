"""Fits the settings to a panel: the columns to estimate, and the folds to train."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.columns.column import label, match_key
from deepinc.data.panel import Panel
from deepinc.errors import InputError, suggest
from deepinc.estimation.diagnostics import FEWEST_OBSERVED
from deepinc.estimation.estimators import ESTIMATORS
from deepinc.estimation.grid import Grid
from deepinc.settings import Settings


@dataclass(frozen=True, eq=False)
class Split:
    name: str
    repeat: int
    train: Array
    test: Array
    seed: int
    resample: bool = False  # a bootstrap replicate, of which only the means are kept


def make_grid(panel: Panel, settings: Settings) -> Grid:
    """delta = 1 and the reference of the contrasts are always among the columns."""
    if settings.horizons == "all":
        horizons = np.flatnonzero(panel.measured)
    elif settings.horizons == "last":
        horizons = np.array([panel.steps - 1])
    else:
        horizons = np.unique([step_of(time, panel, "horizons") for time in settings.horizons])
    if not len(horizons) or not panel.measured[horizons].all():
        raise InputError(
            f"horizons must list times at which the outcome is measured, such as {panel.times[-1]}."
        )
    window = None
    if settings.window is not None:
        first, last = (step_of(time, panel, "window") for time in settings.window)
        if first > last:
            raise InputError(
                f"window must be [first time, last time], not {list(settings.window)}."
            )
        window = first, last
    require_scale(settings.scale, panel)
    grid = Grid(horizons, np.unique([*settings.deltas, 1.0, settings.against]), window)
    columns, remedy = len(horizons) * len(grid.deltas), "Ask for fewer horizons or deltas."
    limits.require_within(panel.n * columns, limits.CELLS, "Subjects x horizons x deltas", remedy)
    columns *= max(1, len(panel.group_labels))
    limits.require_within(
        min(panel.n, columns) * columns, limits.CELLS // 2, "Cells of the covariance", remedy
    )
    return grid


def require_scale(scale: str, panel: Panel) -> None:
    if scale == "odds_ratio" and panel.kind == "continuous":
        raise InputError(
            "scale=odds_ratio needs a 0/1 outcome. Use scale=difference or scale=ratio."
        )


def step_of(time: object, panel: Panel, option: str) -> int:
    texts = [label(t) for t in panel.times]
    keys = [match_key(text) for text in texts]
    if match_key(label(time)) not in keys:
        raise InputError(
            f"{option} names {time!r}, which is not a time in the table. "
            f"{suggest(str(time), texts)}"
        )
    return keys.index(match_key(label(time)))


def make_splits(panel: Panel, settings: Settings) -> list[Split]:
    """They depend on the seed and the subjects alone, so every run of a sweep has the same."""
    _, cluster = np.unique(panel.cluster, return_inverse=True)
    units, split = cluster.max() + 1, ESTIMATORS[settings.estimator].split
    needed = 2 * settings.folds if split else 2
    if panel.n < FEWEST_OBSERVED or units < needed:
        what = "subjects" if units == panel.n else f"clusters of {panel.n} subjects"
        raise InputError(
            f"{units} {what} are too few: {settings.folds} folds need {needed} or more, and any "
            f"fit needs {FEWEST_OBSERVED} subjects. Lower folds, or use a larger study."
        )
    everyone, splits = np.arange(panel.n), []
    for repeat in range(settings.repeats):
        rng = np.random.default_rng([settings.seed, repeat, 0xF01D])
        fold = (rng.permutation(units) % settings.folds)[cluster]
        parts = {
            f"fold_{k + 1}": (everyone[fold != k], everyone[fold == k])
            for k in range(settings.folds)
        }
        prefix = f"repeat_{repeat + 1}_" * (repeat > 0)
        for name, (train, test) in (parts if split else {"all": (everyone, everyone)}).items():
            splits.append(Split(prefix + name, repeat, train, test, int(rng.integers(2**31))))
    if settings.estimator == "gcomp":
        rng = np.random.default_rng([settings.seed, 0xB007])
        for number in range(settings.resamples):
            times = np.bincount(rng.integers(units, size=units), minlength=units)
            drawn = np.repeat(everyone, times[cluster])
            splits.append(
                Split(f"resample_{number + 1}", 0, drawn, drawn, int(rng.integers(2**31)), True)
            )
    return [] if settings.estimator == "complete_case" else splits


def members(panel: Panel) -> Array:
    """(groups, n): everyone, and then each subgroup."""
    subgroups = panel.group == np.arange(len(panel.group_labels))[:, None]
    return np.vstack([np.ones((1, panel.n), bool), subgroups])


def weight_cap(panel: Panel, settings: Settings) -> float:
    """Where the cap binds the estimate leans on m, which inverse weighting does not have."""
    return float(np.sqrt(panel.n)) if settings.cap and settings.estimator != "ipw" else np.inf
