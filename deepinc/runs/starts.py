"""Reads the starting weights that `network.init` names: a pretraining's, or another fit's.

Weights that were trained on a subject whom a fold holds out would bias it, and are refused.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from deepinc.crossfit.folds import Split, draw_folds
from deepinc.crossfit.job import sample_of
from deepinc.data.names import fold
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.errors import InputError
from deepinc.learners.protocol import State
from deepinc.results.record import Origin, Record
from deepinc.runs.folder import RunFolder
from deepinc.runs.pretraining import (
    MANIFEST,
    Pretraining,
    PretrainingFolder,
    history_columns,
    step_length,
)
from deepinc.runs.subjects import Subjects
from deepinc.settings import Settings
from deepinc.settings.descriptions import describe_encoder
from deepinc.workers.pool import side_by_side


def starts_for(study: Study, settings: Settings, origin: Origin) -> dict[str, State]:
    """Return each split's starting state, by its name. Empty without `network.init`.

    A state is a network's weights, or a pretrained model under the key "pretrained".
    """
    if (path := settings.network.init) is None:
        return {}
    if Path(path, MANIFEST).exists():
        return from_pretraining(PretrainingFolder(Path(path)).read(), study, settings, origin)
    source, donors = _donors(path, study.panel, settings, origin)
    states = _with_networks(source, donors.values())
    return {
        name: _weights(source, states[donor.name], study.panel, settings)
        for name, donor in donors.items()
    }


def require_start(study: Study, settings: Settings, origin: Origin) -> None:
    """Refuse what `starts_for` would refuse, without training any network."""
    path = settings.network.init
    if path is None or Path(path, MANIFEST).exists():
        starts_for(study, settings, origin)
    else:
        _donors(path, study.panel, settings, origin)


def _donors(
    path: str, panel: Panel, settings: Settings, origin: Origin
) -> tuple[Record, dict[str, Split]]:
    """Return another fit, and for each split of this one, a split of it to start from.

    The donor was trained on none of the subjects whom the split holds out.
    """
    if not settings.has_network:
        raise InputError("network.init needs a learner with a network. Use the default one.")
    source = RunFolder(Path(path)).read()
    states = source.fitted.states
    with_network = {name for name, state in states.items() if "networks" in state}
    if not with_network:
        raise InputError(f"The run in {path} has no network. Give one of the default learner.")
    if source.settings.network.init is not None:
        raise InputError(
            f"The run in {path} was itself started from another, so whom it has seen is not known. "
            "Give network.init the first run."
        )
    ours, theirs = Subjects.of(panel, origin).shared_with(Subjects.of(source.panel, source.origin))
    donors = {}
    for position, split in enumerate(draw_folds(panel, settings)):
        held_out = theirs[np.isin(ours, split.test)]
        unexposed = [s for s in source.fitted.folds if not np.isin(held_out, s.train).any()]
        if not unexposed:
            raise InputError(
                f"The networks in {path} were trained on subjects whom this run holds out, which "
                "would bias it. Start from a run on other subjects, with other ids; or from one "
                "on the same subjects, with the same seed, folds and repeats."
            )
        best = [other for other in unexposed if other.name in with_network] or unexposed
        donors[split.name] = best[position % len(best)]
    return source, donors


def _with_networks(source: Record, splits: Iterable[Split]) -> dict[str, State]:
    """Return a fit's states, after training the network of any of these splits that lacks one."""
    states, learner = source.fitted.states, source.settings.fold_learner()
    panel, tasks = (source.study.shared or source.study).panel, {}
    for split in splits:
        if "networks" not in (state := states[split.name]):
            task = split.task(panel, source.grid.window, sample_of(state))
            tasks[split.name] = partial(learner.with_network, task, state)
    if not tasks:
        return states
    trained = side_by_side("Training the networks to start from", [*tasks.values()], 1, {})
    with threadpool_limits(1):
        return states | dict(zip(tasks, trained, strict=True))


def _weights(source: Record, state: State, panel: Panel, settings: Settings) -> State:
    """Return a saved network's encoder, and its embedding too if the inputs are the same."""
    heads = state["networks"]["network_1"]
    same_inputs = (
        source.panel.covariate_names == panel.covariate_names
        and source.panel.baseline_names == panel.baseline_names
        and source.settings.network.embedding == settings.network.embedding
    )
    prefixes = ("encoder.", "embed.", "ramps.") if same_inputs else ("encoder.",)
    weights = heads.get("value") or heads["outcome"]
    return {key: values for key, values in weights.items() if key.startswith(prefixes)}


def from_pretraining(
    pretraining: Pretraining, study: Study, settings: Settings, origin: Origin
) -> dict[str, State]:
    """Give every split the pretrained model, once it is known to suit this study."""
    _require_suitable(pretraining.about, study, settings)
    if len(shared := Subjects.of(study.panel, origin).shared_with(pretraining.subjects)[0]):
        raise InputError(
            f"{len(np.unique(shared)):,} subjects of this study, such as "
            f"{str(study.panel.ids[shared[0]])!r}, were in the pretraining too, which would bias "
            "it. Pretrain without them. If they are other people, give them other ids."
        )
    model = {key: value for key, value in pretraining.model.items() if key != "curves"}
    start = {"pretrained": model | {"about": np.array(json.dumps(pretraining.about))}}
    return {split.name: start for split in draw_folds(study.panel, settings)}


MAX_STEP_MISMATCH = 0.02  # relative to the length, so that 30 days may stand for a month


def _require_suitable(about: dict[str, Any], study: Study, settings: Settings) -> None:
    """Refuse a pretraining with other steps, columns, treatment or encoder code."""
    ours, theirs = step_length(study), about["step_length"]
    if ours and theirs and not np.isclose(ours, theirs, rtol=MAX_STEP_MISMATCH):
        divided = f", once divided in {study.panel.parts}" if study.panel.parts > 1 else ""
        raise InputError(
            f"The pretraining had steps of length {theirs:g}, and this study's are {ours:g}"
            f"{divided}. Pretrain with steps of that length, as every= sets them; for dates, these "
            "are days."
        )
    columns = {fold(name): role for name, role in history_columns(study).items()}
    if lacking := [
        name for name, role in about["columns"].items() if columns.get(fold(name)) != role
    ]:
        raise InputError(
            f"The pretraining read {', '.join(map(repr, lacking[:10]))}, which this study does not "
            "name in the same role. Name the same covariates, baseline and codes here, or pretrain "
            "on the columns that both tables have."
        )
    if about["treatment"] and fold(about["treatment"]) != fold(study.audit.name("treatment")):
        raise InputError(
            f"The pretraining read the treatment {about['treatment']!r}, and this study's is "
            f"{study.audit.name('treatment')!r}. Pretrain with this one, or with none."
        )
    if "own" in about["encoder"] and about["encoder"] != describe_encoder(settings.encoder):
        raise InputError(
            f"The pretraining used an encoder of your own ({about['encoder']['own']}). Give this "
            "fit the same encoder=, with those options."
        )
