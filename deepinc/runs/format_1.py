"""Reads format 1, of release 0.1. The folder is left as it is, and migrated in memory.

Format 1 saved neither the folds nor the scaling, so both are worked out again from the panel.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.crossfit.folds import draw_folds
from deepinc.crossfit.run import CrossFit
from deepinc.data.audit import Audit
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.grid import Grid
from deepinc.findings import Finding
from deepinc.learners.history.scaling import Scaling
from deepinc.learners.protocol import State
from deepinc.results.record import Origin, Record
from deepinc.results.review import judged, reviewed
from deepinc.runs import format_3
from deepinc.runs.files import read_arrays, table_of
from deepinc.runs.format_2 import CHECK_KEYS
from deepinc.settings import Settings

# The keys that format 1 saved.
_SETTINGS = (
    *("deltas", "horizons", "window", "only", "by", "against", "scale", "level", "draws"),
    *("estimator", "learner", "encoder", "folds", "repeats", "resamples", "cap", "floor", "seed"),
)
_TRAINER = (
    *("networks", "max_epochs", "patience", "batch_size", "learning_rate", "weight_decay"),
    *("sparsity", "validation", "accelerator"),
)
_LAYOUT = (
    *("id", "time", "treatment", "outcome", "covariates", "baseline", "categorical", "ended"),
    *("censored", "observed", "cluster", "weights", "treated", "time_order", "missing", "wide"),
    *("final_outcome", "clock", "skips", "gaps", "encoding", "decimal", "date_format", "sheet"),
)
_SUBJECTS = (
    *("ids", "length", "ended", "baseline", "covariates", "treatment", "outcome", "eligible"),
    *("cluster", "weights", "group"),
)
_DIAGNOSTICS = (
    *("observed", "clusters", "ess", "mean_weight", "max_weight", "events", "vanishing"),
    *("straying", "capped", "capped_weight", "floored"),
)


def settings(manifest: dict[str, Any]) -> Settings:
    """Return the saved settings, with the size that the network always had."""
    saved = manifest["settings"]
    trainer = {key: saved["trainer"][key] for key in _TRAINER}
    network = {"embedding": 16, "head_width": 32, "rank": 6}
    given = {key: saved[key] for key in _SETTINGS} | {"trainer": trainer, "network": network}
    return comparable(Settings.from_record(given), 0)


def comparable(given: Settings, steps: int) -> Settings:
    """Return settings that compare equal to those saved by the same call in release 0.1.

    That release's share for validation, and its lags over the whole history, both become None.
    """
    given = format_3.comparable(given, steps)
    if given.trainer.validation == 0.2:
        given = replace(given, trainer=replace(given.trainer, validation=None))
    return replace(given, lags=None) if given.lags == steps else given


def tables(content: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Return the tables that the run reported."""
    names = ("estimates", "contrasts", "diagnostics", "tests")
    reported = {name: table_of(content["findings"][name]) for name in names}
    return reported | {"scores": table_of(content["scores"])}


def read(folder: Path, manifest: dict[str, Any], content: dict[str, Any]) -> Record:
    """Return the saved run as a record."""
    panel = _panel(content["panel"], read_arrays(folder / "panel.npz"))
    arrays, chosen = read_arrays(folder / "influence.npz"), settings(manifest)
    folds = draw_folds(panel, chosen)
    neural = manifest["settings"]["learner"] == "neural"
    if not neural:  # a tabular learner saw the whole history
        chosen = replace(chosen, lags=panel.steps)
    states = {
        split.name: _state(
            folder / "weights" / f"{split.name}.npz", panel.take(split.train), neural
        )
        for split in folds
        if split.name in content["folds"]
    }
    predictions, window = arrays.get("predictions", {}), content["window"]
    layout = Layout(**{key: manifest["layout"][key] for key in _LAYOUT})
    failed = [CHECK_KEYS[reason] for reason in content["findings"]["diagnostics"]["reason"]]
    record = Record(
        Study(panel, _audit(content["account"])),
        chosen,
        Origin(layout, manifest["source"], arrays.get("truth"), manifest["versions"]["deepinc"]),
        Grid(np.array(content["horizons"]), arrays["deltas"], window and (window[0], window[1])),
        CrossFit(folds, arrays["influence"], arrays["replicates"], predictions, states),
        _diagnostics(arrays["diagnostics"]),
        **tables(content),
    )
    first_failed = np.reshape(failed, record.cells.ess.shape)
    failures = {key: first_failed == key for key in CHECK_KEYS.values() if key}
    return reviewed(replace(judged(record), failures=failures))


def _panel(about: dict[str, Any], subjects: State) -> Panel:
    head = tuple(about["times"]), about["kind"], about["final_only"], tuple(about["group_labels"])
    unseen = np.zeros(subjects["treatment"].shape, bool)
    return Panel(*head, **{key: subjects[key] for key in _SUBJECTS}, unseen=unseen)


def _audit(saved: dict[str, Any]) -> Audit:
    columns = [(name, role, kind) for name, role, kind in saved["columns"]]
    findings = [Finding("earlier", warning) for warning in saved["warnings"]]
    return Audit(
        findings, columns=columns, **{key: saved[key] for key in ("unused", "notes", "cut")}
    )


def _diagnostics(saved: State) -> Diagnostics:
    return Diagnostics(
        **{key: saved[key] for key in _DIAGNOSTICS}, stranded=np.zeros_like(saved["ess"])
    )


def _state(path: Path, train: Panel, neural: bool) -> State:
    """Return one fold's saved model, laid out as the learners now expect.

    Its keys were skip/HEAD.coef, skip/HEAD.intercepts, NETWORK/HEAD/... and losses/...
    """
    saved, scaling = read_arrays(path), Scaling.fit(train).state()
    if not neural:
        return {"architecture": np.array("tabular-1"), "scaling": scaling}
    skip: State = {}
    for key, values in saved.get("skip", {}).items():
        head, part = key.split(".")
        skip.setdefault(head, {})[part] = values
    return {
        "architecture": np.array("neural-1"),
        "scaling": scaling,
        "skip": skip,
        "networks": {f"network_{int(k) + 1}": heads for k, heads in saved.items() if k.isdigit()},
        "curves": saved.get("losses", {}),
    }
