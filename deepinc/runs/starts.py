"""`network.init`: for each fold, another run's network that saw none of its held-out subjects."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from deepinc.crossfit.folds import draw_folds
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.learners.protocol import State
from deepinc.results.record import Origin, Record
from deepinc.runs.folder import RunFolder
from deepinc.settings import Settings

_BEYOND_CHANCE = 5  # subjects who agree in values that no two subjects of either study share


def starts_for(panel: Panel, settings: Settings, origin: Origin) -> dict[str, State]:
    """By the name of each split."""
    if (path := settings.network.init) is None:
        return {}
    if not settings.has_network:
        raise InputError("network.init needs a learner with a network. Use the default one.")
    source = RunFolder(Path(path)).read()
    trained = [s for s in source.fitted.folds if "networks" in source.fitted.states.get(s.name, {})]
    if not trained:
        raise InputError(f"The run in {path} has no network. Give one of the default learner.")
    if source.settings.network.init is not None:
        raise InputError(
            f"The run in {path} was itself started from another, so whom it has seen is not known. "
            "Give network.init the first run."
        )
    ours, theirs = _same_subjects(panel, origin, source)
    starts = {}
    for position, split in enumerate(draw_folds(panel, settings)):
        held = theirs[np.isin(ours, split.test)]
        if not (clean := [other for other in trained if not np.isin(held, other.train).any()]):
            raise InputError(
                f"The networks in {path} were trained on subjects whom this run holds out, which "
                "would bias it. Start from a run on other subjects, with other ids; or from one "
                "on the same subjects, with the same seed, folds and repeats."
            )
        starts[split.name] = _weights(source, clean[position % len(clean)].name, panel, settings)
    return starts


def _weights(source: Record, split: str, panel: Panel, settings: Settings) -> State:
    """Those behind its representation. The embedding fits only the same columns."""
    heads = source.fitted.states[split]["networks"]["network_1"]
    alike = (
        source.panel.covariate_names == panel.covariate_names
        and source.panel.baseline_names == panel.baseline_names
        and source.settings.network.embedding == settings.network.embedding
    )
    kept = ("encoder.", "embed.", "ramps.") if alike else ("encoder.",)
    weights = heads.get("value") or heads["outcome"]
    return {key: values for key, values in weights.items() if key.startswith(kept)}


def _same_subjects(panel: Panel, origin: Origin, source: Record) -> tuple[Array, Array]:
    """Their positions in each panel: those with one id and, under any ids, with the same values."""
    seeds = origin.source.get("seed"), source.origin.source.get("seed")
    if None not in seeds and seeds[0] != seeds[1]:  # simulated apart
        return np.zeros(0, int), np.zeros(0, int)
    pairs = [np.intersect1d(panel.ids, source.panel.ids, return_indices=True)[1:]]
    steps = min(panel.steps, source.panel.steps)
    for one, other in zip(_values(panel, steps), _values(source.panel, steps), strict=True):
        (mine, keys), (theirs, others) = _telling(one), _telling(other)
        _, i, j = np.intersect1d(keys, others, return_indices=True)
        if len(i) >= _BEYOND_CHANCE:
            pairs.append((mine[i], theirs[j]))
    ours, theirs = (np.concatenate(side) for side in zip(*pairs, strict=True))
    return ours, theirs


def _values(panel: Panel, steps: int) -> list[Array]:
    known = np.hstack([panel.baseline, panel.covariates[:, 0]])
    return [panel.outcome[:, :steps], np.sort(known, axis=1)]  # whatever the columns' order


def _telling(values: Array) -> tuple[Array, Array]:
    """The subjects with all of these values, and a hash of each one's; or none, if two agree."""
    values = values[:, ~np.isnan(values).all(0)]
    rows = np.flatnonzero(~np.isnan(values).any(1) & bool(values.shape[1]))
    if not len(rows):
        return rows, rows
    keys = pd.util.hash_pandas_object(pd.DataFrame(values[rows]).astype("float32"), index=False)
    return (rows[:0], rows[:0]) if keys.duplicated().any() else (rows, keys.to_numpy())
