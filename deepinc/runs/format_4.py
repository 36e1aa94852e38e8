"""Format 4, which this release writes: JSON and arrays, with nothing instantiated by name.

Settings are keyed by their public names, which never change. Every other key is listed here, so
that a rename elsewhere fails and does not alter the format.
"""

from __future__ import annotations

from dataclasses import replace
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
from deepinc.data.panel import Endpoint, Panel
from deepinc.data.study import Study
from deepinc.descriptions import as_json
from deepinc.estimation.controls import Controls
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
_OPTIONAL = (
    *("strata", "dose", "modifier", "advice", "rule_state", "lots", "acts_on", "known_propensity"),
    *("trial", "treatment_only", "outcomes", "lengths", "endings", "competed", "followed"),
)
_ENDPOINT = ("name", "kind", "final_only", "at_ends", "control", "event", "counted")
_CODES = ("names", "sources", "counts", "step", "code")
_DOSES = ("values", "shares", "levels", "unit", "lows", "rounding", "ordered", "within")
_SAMPLING = ("estimate", "root", "df", "imputations")
_AUDIT = ("columns", "unused", "notes", "cut", "unit", "unexamined", "terms", "labels")
# Format 2 has none of these.
_PARTS = ("parts", "at_ends", "still", "empty_clusters")
_READ = ("digest", "levels", "spacing", "dated", "first_entry")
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
    "trials",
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
    """result.json comes last, and marks the run as finished.

    The first outcome's entries stand at the top of each file, and the others' under "further".
    """
    fitted, study = record.fitted, record.study.shared or record.study
    panel, audit = study.panel, study.audit
    for name, state in fitted.states.items():
        if not (path := folder / "weights" / f"{name}.npz").exists():
            write_arrays(path, state)
    subjects = _picked(panel, _SUBJECTS) | _present(panel, _OPTIONAL)
    codes = _picked(panel.codes, _CODES) if panel.codes else {}
    write_arrays(folder / "panel.npz", subjects | {"codes": codes})
    arrays = _arrays_of(record) | {
        "folds": _picked(fitted.folds, _FOLDS),
        "further": {str(k): _arrays_of(one) for k, one in enumerate(record.further)},
    }
    if record.origin.truth is not None:
        arrays["truth"] = record.origin.truth
    if record.controls is not None:
        risks = _picked(record.controls.risks, _SAMPLING)
        arrays["controls"] = _picked(record.controls, ("at_risk", "events")) | risks
    write_arrays(folder / "influence.npz", arrays)
    content = _content_of(record) | {
        "panel": _picked(panel, _PANEL + _PARTS),
        "endpoints": [_picked(endpoint, _ENDPOINT) for endpoint in panel.endpoints],
        "doses": panel.doses and _picked(panel.doses, _DOSES),
        "audit": _picked(audit, _AUDIT + _READ) | _saved(audit),
        "cutting": _picked(audit.cutting, _CUTTING),
        "flow": [_picked(stage, _STAGE) for stage in audit.flow],
        "architectures": {name: str(s["architecture"]) for name, s in fitted.states.items()},
        "computed_by": record.origin.release,
        "further": [*map(_content_of, record.further)],
    }
    write_json(folder / RESULT, as_json(content))


def _arrays_of(record: Record) -> dict[str, Any]:
    """Those of one outcome."""
    fitted = record.fitted
    return {
        "influence": fitted.influence,
        "replicates": fitted.replicates,
        "deltas": record.grid.deltas,
        "predictions": fitted.predictions,
        "slopes": fitted.slopes,
        "pooled": {str(k): _picked(part, _SAMPLING) for k, part in enumerate(record.pooled)},
        "diagnostics": _picked(record.cells, _WEIGHTS) | _present(record.cells, _FURTHER),
    }


def _content_of(record: Record) -> dict[str, Any]:
    """One outcome's tables and findings."""
    memories = record.other_memories
    return {
        "horizons": record.grid.horizons.tolist(),
        "window": record.grid.window,
        "tables": {name: t.to_dict("list") for name, t in _picked(record, _TABLES).items()},
        "other_memories": None if memories is None else memories.to_dict("list"),
        "review": _saved(record.review),
        "failures": {key: np.flatnonzero(mask).tolist() for key, mask in record.failures.items()},
    }


def settings(manifest: dict[str, Any]) -> Settings:
    return Settings.from_record(manifest["settings"])


def comparable(given: Settings, steps: int) -> Settings:
    return given


def tables(content: dict[str, Any]) -> dict[str, pd.DataFrame]:
    return {name: table_of(content["tables"][name]) for name in _TABLES}


def read(folder: Path, manifest: dict[str, Any], content: dict[str, Any]) -> Record:
    study, arrays = _study(folder, content), read_arrays(folder / "influence.npz")
    folds = Folds(**{key: arrays["folds"][key] for key in _FOLDS})
    states = {k: read_arrays(folder / "weights" / f"{k}.npz") for k in content["architectures"]}
    origin = Origin(
        Layout(**manifest["layout"]),
        manifest["source"],
        arrays.get("truth"),
        content["computed_by"],
        manifest["code"],
    )
    saved = [(content, arrays)]
    saved += [(own, arrays["further"][str(k)]) for k, own in enumerate(content.get("further", []))]
    first, *further = (
        _record(one, settings(manifest), origin, folds, states, *files)
        for one, files in zip(study.each_outcome(), saved, strict=True)
    )
    controls = None
    if kept := arrays.get("controls"):
        names = tuple(endpoint.name for endpoint in study.panel.endpoints if endpoint.control)
        controls = Controls(names, _sampling(kept), kept["at_risk"], kept["events"])
    return replace(first, further=tuple(further), controls=controls)


def _study(folder: Path, content: dict[str, Any]) -> Study:
    subjects, saved = read_arrays(folder / "panel.npz"), content["panel"]
    about = {key: _frozen(saved[key]) for key in _PANEL + _PARTS if key in saved}
    about |= {key: subjects.get(key) for key in _OPTIONAL}
    about["endpoints"] = tuple(
        Endpoint(*(_frozen(one[key]) for key in _ENDPOINT)) for one in content.get("endpoints", [])
    )
    if doses := content["doses"]:
        about["doses"] = DoseScale(**{key: _frozen(doses[key]) for key in _DOSES if key in doses})
    if codes := subjects.get("codes"):
        about["codes"] = Codes(*(codes[key] for key in _CODES))
    panel = Panel(**about, **{key: subjects[key] for key in _SUBJECTS})
    flow = [Stage(*(stage[key] for key in _STAGE)) for stage in content["flow"]]
    audit = {key: content["audit"][key] for key in _AUDIT + _READ if key in content["audit"]}
    audit |= _restored(content["audit"])
    return Study(panel, Audit(**audit, flow=flow, cutting=Cutting(**content.get("cutting", {}))))


def _record(
    study: Study,
    chosen: Settings,
    origin: Origin,
    folds: Folds,
    states: dict[str, Any],
    content: dict[str, Any],
    arrays: dict[str, Any],
) -> Record:
    """That of one outcome."""
    weights, panel = arrays["diagnostics"], study.panel
    positions = np.arange(weights["ess"].size).reshape(weights["ess"].shape)
    memory, window = chosen.memory and chosen.memory * panel.parts, _frozen(content["window"])
    estimated = arrays["influence"], arrays["replicates"], arrays.get("predictions", {})
    return Record(
        study,
        chosen,
        origin,
        Grid(content["horizons"], arrays["deltas"], window, memory, **policy_of(panel, chosen)),
        CrossFit(folds, *estimated, states, slopes=arrays.get("slopes", {})),
        Diagnostics(
            **{key: weights[key] for key in _WEIGHTS}, **{key: weights.get(key) for key in _FURTHER}
        ),
        **tables(content),
        review=Review(**_restored(content["review"])),
        failures={key: np.isin(positions, failing) for key, failing in content["failures"].items()},
        other_memories=content["other_memories"] and table_of(content["other_memories"]),
        pooled=tuple(map(_sampling, arrays.get("pooled", {}).values())),
    )


def _sampling(saved: dict[str, Any]) -> Sampling:
    return Sampling(saved["estimate"], saved["root"], saved["df"][()], int(saved["imputations"]))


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
