"""Format 4, which this release writes: JSON and arrays, with nothing instantiated by name.

Settings are keyed by their public names, which never change. Every other key is listed here, so
that a rename elsewhere fails and does not alter the format.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.crossfit.folds import Folds
from deepinc.crossfit.run import CrossFit
from deepinc.data.audit import Audit, Cutting, Stage
from deepinc.data.codes import Codes
from deepinc.data.doses import DoseScale
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.descriptions import as_json
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.grid import Grid
from deepinc.estimation.sampling import Sampling
from deepinc.findings import Finding, Review, Severity
from deepinc.results.question import policy_of
from deepinc.results.record import Origin, Record
from deepinc.runs.files import RESULT, read_arrays, table_of, write_arrays, write_json
from deepinc.settings import Settings

_PANEL = (
    *("times", "kind", "final_only", "group_labels", "attendance_gate", "absorbing"),
    *("baseline_names", "covariate_names", "cluster_name"),
)
_SUBJECTS = (
    *("ids", "length", "ended", "baseline", "covariates", "treatment", "outcome", "eligible"),
    *("cluster", "weights", "group", "unseen"),
)
_OPTIONAL = ("strata", "dose", "modifier", "advice", "rule_state")
_CODES = ("names", "sources", "counts", "step", "code")
_DOSES = ("values", "shares", "levels", "unit", "lows", "rounding", "ordered", "within")
_SAMPLING = ("estimate", "root", "df", "imputations")
_AUDIT = ("columns", "unused", "notes", "cut", "unit", "unexamined", "terms", "labels")
# Format 2 has none of these.
_PARTS = ("parts", "at_ends", "still", "empty_clusters")
_READ = ("digest", "levels")
_CUTTING = (
    "steps",
    "placed",
    "values",
    "matches",
    "exposure",
    "at_risk",
    "profiles",
    "periods",
    "by_period",
)
_FINDING = ("key", "text", "remedy", "severity")
_STAGE = ("what", "subjects", "outcomes")
_FOLDS = ("fold", "seeds", "copies", "resample_seeds")
_WEIGHTS = (
    *("observed", "clusters", "ess", "mean_weight", "max_weight", "events", "vanishing"),
    *("straying", "capped", "capped_weight", "floored", "stranded"),
)
_FURTHER = (
    *("lasting", "tail", "treatment_bias", "treatment_bias_error", "dropout_bias"),
    *("dropout_bias_error", "biased", "skewness", "step_bias", "step_bias_error"),
    *("propensity_bias", "bias"),
)
_TABLES = ("estimates", "contrasts", "diagnostics", "tests", "scores")


def write(record: Record, folder: Path) -> None:
    """result.json comes last, and marks the run as finished."""
    fitted = record.fitted
    for name, state in fitted.states.items():
        if not (path := folder / "weights" / f"{name}.npz").exists():
            write_arrays(path, state)
    subjects = _picked(record.panel, _SUBJECTS) | _present(record.panel, _OPTIONAL)
    codes = _picked(record.panel.codes, _CODES) if record.panel.codes else {}
    write_arrays(folder / "panel.npz", subjects | {"codes": codes})
    arrays = {
        "influence": fitted.influence,
        "replicates": fitted.replicates,
        "deltas": record.grid.deltas,
        "folds": _picked(fitted.folds, _FOLDS),
        "predictions": fitted.predictions,
        "slopes": fitted.slopes,
        "pooled": {str(k): _picked(part, _SAMPLING) for k, part in enumerate(record.pooled)},
        "diagnostics": _picked(record.cells, _WEIGHTS) | _present(record.cells, _FURTHER),
    }
    truth = {} if record.origin.truth is None else {"truth": record.origin.truth}
    write_arrays(folder / "influence.npz", arrays | truth)
    content = {
        "panel": _picked(record.panel, _PANEL + _PARTS),
        "doses": record.panel.doses and _picked(record.panel.doses, _DOSES),
        "audit": _picked(record.study.audit, _AUDIT + _READ) | _saved(record.study.audit),
        "cutting": _picked(record.study.audit.cutting, _CUTTING),
        "flow": [_picked(stage, _STAGE) for stage in record.study.audit.flow],
        "horizons": record.grid.horizons.tolist(),
        "window": record.grid.window,
        "architectures": {name: str(s["architecture"]) for name, s in fitted.states.items()},
        "tables": {name: t.to_dict("list") for name, t in _picked(record, _TABLES).items()},
        "other_memories": None
        if record.other_memories is None
        else record.other_memories.to_dict("list"),
        "review": _saved(record.review),
        "failures": {key: np.flatnonzero(mask).tolist() for key, mask in record.failures.items()},
        "computed_by": record.origin.release,
    }
    write_json(folder / RESULT, as_json(content))


def settings(manifest: dict[str, Any]) -> Settings:
    return Settings.from_record(manifest["settings"])


def comparable(given: Settings, steps: int) -> Settings:
    return given


def tables(content: dict[str, Any]) -> dict[str, pd.DataFrame]:
    return {name: table_of(content["tables"][name]) for name in _TABLES}


def read(folder: Path, manifest: dict[str, Any], content: dict[str, Any]) -> Record:
    subjects, arrays = read_arrays(folder / "panel.npz"), read_arrays(folder / "influence.npz")
    about = {
        key: _frozen(content["panel"][key]) for key in _PANEL + _PARTS if key in content["panel"]
    }
    about |= {key: subjects.get(key) for key in _OPTIONAL}
    if doses := content["doses"]:
        about["doses"] = DoseScale(**{key: _frozen(doses[key]) for key in _DOSES if key in doses})
    if codes := subjects.get("codes"):
        about["codes"] = Codes(*(codes[key] for key in _CODES))
    panel = Panel(**about, **{key: subjects[key] for key in _SUBJECTS})
    chosen, weights = settings(manifest), arrays["diagnostics"]
    flow = [Stage(*(stage[key] for key in _STAGE)) for stage in content["flow"]]
    audit = {key: content["audit"][key] for key in _AUDIT + _READ if key in content["audit"]}
    audit |= _restored(content["audit"])
    positions = np.arange(weights["ess"].size).reshape(weights["ess"].shape)
    memory = chosen.memory and chosen.memory * panel.parts
    fitted = CrossFit(
        Folds(**{key: arrays["folds"][key] for key in _FOLDS}),
        arrays["influence"],
        arrays["replicates"],
        arrays.get("predictions", {}),
        {
            name: read_arrays(folder / "weights" / f"{name}.npz")
            for name in content["architectures"]
        },
        slopes=arrays.get("slopes", {}),
    )
    return Record(
        Study(panel, Audit(**audit, flow=flow, cutting=Cutting(**content.get("cutting", {})))),
        chosen,
        Origin(
            Layout(**manifest["layout"]),
            manifest["source"],
            arrays.get("truth"),
            content["computed_by"],
            manifest["code"],
        ),
        Grid(
            content["horizons"],
            arrays["deltas"],
            _frozen(content["window"]),
            memory,
            **policy_of(panel, chosen),
        ),
        fitted,
        Diagnostics(
            **{key: weights[key] for key in _WEIGHTS}, **{key: weights.get(key) for key in _FURTHER}
        ),
        **tables(content),
        review=Review(**_restored(content["review"])),
        failures={key: np.isin(positions, failing) for key, failing in content["failures"].items()},
        other_memories=content["other_memories"] and table_of(content["other_memories"]),
        pooled=tuple(
            Sampling(part["estimate"], part["root"], part["df"][()], int(part["imputations"]))
            for part in arrays.get("pooled", {}).values()
        ),
    )


def _saved(review: Review) -> dict[str, Any]:
    """Without the findings' private parts."""
    return {"findings": [_picked(f, _FINDING) for f in review.findings], "checks": review.checks}


def _restored(saved: dict[str, Any]) -> dict[str, Any]:
    findings = [Finding(**f | {"severity": Severity(f["severity"])}) for f in saved["findings"]]
    return {"findings": findings, "checks": saved["checks"]}


def _picked(source: object, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(source, key) for key in keys}


def _present(source: object, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in _picked(source, keys).items() if value is not None}


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
