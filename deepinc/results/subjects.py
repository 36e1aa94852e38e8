"""Tables with a row for each subject and step: the heads' predictions, and the representation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from deepinc.crossfit.job import sample_of
from deepinc.crossfit.losses import predictions_of, scoring_horizon
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError, require_number
from deepinc.findings import Review
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.results.record import Record
from deepinc.settings import Settings

MAX_SUBJECTS_CHECKED = 2000  # of each fold, to keep the check of an encoder quick
MAX_PREDICTION_CHANGE = 1e-3  # another machine's rounding may change a prediction by this much


def prediction_table(record: Record) -> pd.DataFrame:
    """Return each row's fold and out-of-fold predictions, for each repeat."""
    require_folds(record)
    panel, fitted, frames = record.panel, record.fitted, []
    subject = np.nonzero(panel.present)[0]
    for repeat in range(record.settings.repeats):
        heads = fitted.gates(repeat).prepared(panel, 0.0).by_name()
        if "doses" in heads:
            heads["mean_dose"] = heads.pop("doses") @ panel.scale.amounts * panel.scale.unit
        heads["outcome"] = fitted.predictions["outcome"][repeat]
        keys: dict[str, Any] = {"repeat": repeat + 1} if record.settings.repeats > 1 else {}
        keys["fold"] = fitted.folds.fold[repeat, subject].astype(int)
        values = {name: head[panel.present] for name, head in heads.items()}
        frames.append(pd.DataFrame(_row_keys(panel, np.arange(panel.n)) | keys | values))
    return pd.concat(frames, ignore_index=True)


def representation_table(record: Record, fold: int, repeat: int, encoder: Any) -> pd.DataFrame:
    """Return the learner's representation z of the rows that one fold held out."""
    require_folds(record)
    panel, settings = (record.study.shared or record.study).panel, with_encoder(record, encoder)
    require_number("fold", fold, 1, settings.folds, whole=True)
    require_number("repeat", repeat, 1, settings.repeats, whole=True)
    split, learner = record.fitted.folds.split(fold, repeat - 1), settings.fold_learner()
    state = record.fitted.states[split.name]
    task, test = split.task(panel, record.grid.window, sample_of(state)), panel.take(split.test)
    with threadpool_limits(1):  # as in a fit, since the network may have to be trained first
        z = learner.represent(task, state, test)[test.present]
    return pd.DataFrame(_row_keys(panel, split.test) | {f"z{j + 1}": v for j, v in enumerate(z.T)})


def with_encoder(record: Record, encoder: Any) -> Settings:
    """Return the run's settings, with any encoder of the user's own put back.

    Its code may have changed since, so the saved weights must still give the saved predictions.
    """
    fitted, settings = record.fitted, record.settings.with_encoder(encoder)
    panel = (record.study.shared or record.study).panel
    settings.chosen_learner().review(panel, Review())
    if type(settings.encoder) in ENCODERS.values():
        return settings
    for split in fitted.folds:
        if split.resample or "networks" not in (state := fitted.states.get(split.name, {})):
            continue
        task = split.task(panel, record.grid.window, sample_of(state))
        subjects = split.test[:MAX_SUBJECTS_CHECKED]
        test = panel.take(subjects)
        with threadpool_limits(1):
            fit = settings.fold_learner().predict(task, state, test)
            fit = next(settings.fold_learner().each_outcome(fit, state))
            now = predictions_of(fit, scoring_horizon(record.panel))
        for name in now.keys() & fitted.predictions.keys():
            saved = fitted.predictions[name][split.repeat, subjects][test.present]
            unit = np.nanstd(panel.outcome) if name == "outcome" else 1.0
            tolerance = MAX_PREDICTION_CHANGE * unit
            if not np.allclose(now[name][test.present], saved, 0, tolerance, equal_nan=True):
                raise InputError(
                    f"With this encoder the saved weights no longer give the run's {name} "
                    "predictions, so its code has changed since the fit. Restore that code, or "
                    "fit again in a new folder."
                )
    return settings


def require_folds(record: Record) -> None:
    """Refuse a result that has no out-of-fold predictions."""
    record.require_single("A table of one fit's predictions")
    if not record.settings.chosen_estimator.cross_fitted:
        raise InputError(
            f"estimator={record.settings.estimator} holds nobody out, so it has no out-of-fold "
            "predictions. Fit with estimator=efficient."
        )


def _row_keys(panel: Panel, subjects: Array) -> dict[str, Any]:
    """Return the id, any trial, and the time of these subjects' rows.

    Ids that are all plain whole numbers come back as such, to merge with the user's table.
    """
    ids = pd.Series(panel.persons)
    if ids.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        ids = ids.astype("int64")
    subject, step = np.nonzero(panel.present[subjects])
    keys = {"id": ids.array[subjects[subject]]}
    if panel.trial is not None:
        keys["trial"] = panel.trial[subjects[subject]].astype(int)
    return keys | {"time": pd.Series(panel.times).array[step]}
