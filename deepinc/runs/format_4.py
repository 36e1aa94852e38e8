"""Writes and reads format 4: JSON and arrays, with nothing instantiated by name.

Settings are keyed by their public names, which never change. Every other key is listed here, so
that a rename elsewhere fails and does not alter the format.

Each format's module has the same four functions for reading: `read`, `settings`, `tables` and
`comparable`. They take run.json as `manifest`, and result.json as `content`.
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
from deepinc.estimation.controls import Controls
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.grid import Grid
from deepinc.estimation.sampling import Sampling
from deepinc.findings import Finding, Review, Severity
from deepinc.results.question import policy_of
from deepinc.results.record import Origin, Record
from deepinc.runs.files import RESULT, read_arrays, table_of, write_arrays, write_json
from deepinc.settings import Settings
from deepinc.settings.descriptions import as_json

# The saved attributes of each class.
_PANEL = (
    *("times", "kind", "final_only", "group_labels", "attendance_gate", "absorbing"),
    *("baseline_names", "covariate_names", "cluster_name"),
)
_SUBJECTS = (
    *("ids", "length", "ended", "baseline", "covariates", "treatment", "outcome", "eligible"),
    *("cluster", "weights", "group", "unseen"),
)
_OPTIONAL_SUBJECTS = (
    *("strata", "dose", "modifier", "advice", "rule_state", "lots", "acts_on", "known_propensity"),
    *("trial", "treatment_only", "outcomes", "lengths", "endings", "competed", "followed"),
)
_ENDPOINT = ("name", "kind", "final_only", "at_ends", "control", "event", "counted")
_CODES = ("names", "sources", "counts", "step", "code")
_DOSES = ("values", "shares", "levels", "unit", "lows", "rounding", "ordered", "within")
_SAMPLING = ("estimate", "root", "df", "imputations")
_AUDIT = ("columns", "unused", "notes", "cut", "unit", "unexamined", "terms", "labels")
# Format 2 has none of the next three groups.
_PANEL_SINCE_3 = ("parts", "at_ends", "still", "empty_clusters")
_AUDIT_SINCE_3 = ("digest", "levels", "spacing", "dated", "first_entry")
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
_DIAGNOSTICS = (
    *("observed", "clusters", "ess", "mean_weight", "max_weight", "events", "vanishing"),
    *("straying", "capped", "capped_weight", "floored", "stranded"),
)
_OPTIONAL_DIAGNOSTICS = (
    *("lasting", "tail", "treatment_bias", "treatment_bias_error", "dropout_bias"),
    *("dropout_bias_error", "biased", "skewness", "step_bias", "step_bias_error"),
    *("propensity_bias", "bias"),
)
_TABLES = ("estimates", "contrasts", "diagnostics", "tests", "scores")


def write(record: Record, folder: Path) -> None:
    """Save a record. result.json is written last, and marks the run as finished.

    The first outcome's entries stand at the top of each file, and the others' under "further".
    """
    fitted, study = record.fitted, record.study.shared or record.study
    panel, audit = study.panel, study.audit
    for name, state in fitted.states.items():
        if not (path := folder / "weights" / f"{name}.npz").exists():
            write_arrays(path, state)
    subjects = _attributes(panel, _SUBJECTS) | _attributes_not_none(panel, _OPTIONAL_SUBJECTS)
    codes = _attributes(panel.codes, _CODES) if panel.codes else {}
    write_arrays(folder / "panel.npz", subjects | {"codes": codes})
    arrays = _arrays_of(record) | {
        "folds": _attributes(fitted.folds, _FOLDS),
        "further": {str(k): _arrays_of(outcome) for k, outcome in enumerate(record.further)},
    }
    if record.origin.truth is not None:
        arrays["truth"] = record.origin.truth
    if record.controls is not None:
        risks = _attributes(record.controls.risks, _SAMPLING)
        arrays["controls"] = _attributes(record.controls, ("at_risk", "events")) | risks
    write_arrays(folder / "influence.npz", arrays)
    content = _content_of(record) | {
        "panel": _attributes(panel, _PANEL + _PANEL_SINCE_3),
        "endpoints": [_attributes(endpoint, _ENDPOINT) for endpoint in panel.endpoints],
        "doses": panel.doses and _attributes(panel.doses, _DOSES),
        "audit": _attributes(audit, _AUDIT + _AUDIT_SINCE_3) | _saved_review(audit),
        "cutting": _attributes(audit.cutting, _CUTTING),
        "flow": [_attributes(stage, _STAGE) for stage in audit.flow],
        "architectures": {name: str(s["architecture"]) for name, s in fitted.states.items()},
        "computed_by": record.origin.release,
        "further": [*map(_content_of, record.further)],
    }
    write_json(folder / RESULT, as_json(content))


def _arrays_of(record: Record) -> dict[str, Any]:
    """Return one outcome's entries for influence.npz."""
    fitted = record.fitted
    return {
        "influence": fitted.influence,
        "replicates": fitted.replicates,
        "deltas": record.grid.deltas,
        "predictions": fitted.predictions,
        "slopes": fitted.slopes,
        "pooled": {str(k): _attributes(part, _SAMPLING) for k, part in enumerate(record.pooled)},
        "diagnostics": _attributes(record.cells, _DIAGNOSTICS)
        | _attributes_not_none(record.cells, _OPTIONAL_DIAGNOSTICS),
    }


def _content_of(record: Record) -> dict[str, Any]:
    """Return one outcome's entries for result.json."""
    memories = record.other_memories
    return {
        "horizons": record.grid.horizons.tolist(),
        "window": record.grid.window,
        "tables": {name: t.to_dict("list") for name, t in _attributes(record, _TABLES).items()},
        "other_memories": None if memories is None else memories.to_dict("list"),
        "review": _saved_review(record.review),
        "failures": {key: np.flatnonzero(mask).tolist() for key, mask in record.failures.items()},
    }


def settings(manifest: dict[str, Any]) -> Settings:
    """Return the saved settings."""
    return Settings.from_record(manifest["settings"])


def comparable(given: Settings, steps: int) -> Settings:
    """Return settings as this format would have saved them, for comparison with a folder's."""
    return given


def tables(content: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Return the tables that the run reported."""
    return {name: table_of(content["tables"][name]) for name in _TABLES}


def read(folder: Path, manifest: dict[str, Any], content: dict[str, Any]) -> Record:
    """Return the saved run as a record."""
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
    saved += [
        (outcome, arrays["further"][str(k)]) for k, outcome in enumerate(content.get("further", []))
    ]
    first, *further = (
        _record(outcome_study, settings(manifest), origin, folds, states, *files)
        for outcome_study, files in zip(study.each_outcome(), saved, strict=True)
    )
    controls = None
    if saved_controls := arrays.get("controls"):
        names = tuple(endpoint.name for endpoint in study.panel.endpoints if endpoint.control)
        controls = Controls(
            names, _sampling(saved_controls), saved_controls["at_risk"], saved_controls["events"]
        )
    return replace(first, further=tuple(further), controls=controls)


def _study(folder: Path, content: dict[str, Any]) -> Study:
    subjects, saved = read_arrays(folder / "panel.npz"), content["panel"]
    about = {key: _lists_as_tuples(saved[key]) for key in _PANEL + _PANEL_SINCE_3 if key in saved}
    about |= {key: subjects.get(key) for key in _OPTIONAL_SUBJECTS}
    about["endpoints"] = tuple(
        Endpoint(*(_lists_as_tuples(endpoint[key]) for key in _ENDPOINT))
        for endpoint in content.get("endpoints", [])
    )
    if doses := content["doses"]:
        about["doses"] = DoseScale(
            **{key: _lists_as_tuples(doses[key]) for key in _DOSES if key in doses}
        )
    if codes := subjects.get("codes"):
        about["codes"] = Codes(*(codes[key] for key in _CODES))
    panel = Panel(**about, **{key: subjects[key] for key in _SUBJECTS})
    flow = [Stage(*(stage[key] for key in _STAGE)) for stage in content["flow"]]
    audit = {
        key: content["audit"][key] for key in _AUDIT + _AUDIT_SINCE_3 if key in content["audit"]
    }
    audit |= _restored_review(content["audit"])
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
    """Return the record of one outcome."""
    diagnostics, panel = arrays["diagnostics"], study.panel
    positions = np.arange(diagnostics["ess"].size).reshape(diagnostics["ess"].shape)
    memory, window = (
        chosen.memory and chosen.memory * panel.parts,
        _lists_as_tuples(content["window"]),
    )
    estimated = arrays["influence"], arrays["replicates"], arrays.get("predictions", {})
    return Record(
        study,
        chosen,
        origin,
        Grid(content["horizons"], arrays["deltas"], window, memory, **policy_of(panel, chosen)),
        CrossFit(folds, *estimated, states, slopes=arrays.get("slopes", {})),
        Diagnostics(
            **{key: diagnostics[key] for key in _DIAGNOSTICS},
            **{key: diagnostics.get(key) for key in _OPTIONAL_DIAGNOSTICS},
        ),
        **tables(content),
        review=Review(**_restored_review(content["review"])),
        failures={key: np.isin(positions, failing) for key, failing in content["failures"].items()},
        other_memories=content["other_memories"] and table_of(content["other_memories"]),
        pooled=tuple(map(_sampling, arrays.get("pooled", {}).values())),
    )


def _sampling(saved: dict[str, Any]) -> Sampling:
    return Sampling(saved["estimate"], saved["root"], saved["df"][()], int(saved["imputations"]))


def _saved_review(review: Review) -> dict[str, Any]:
    """Return findings and checks as plain values, without anything that is private."""
    return {
        "findings": [_attributes(f, _FINDING) for f in review.findings],
        "checks": review.checks,
    }


def _restored_review(saved: dict[str, Any]) -> dict[str, Any]:
    findings = [Finding(**f | {"severity": Severity(f["severity"])}) for f in saved["findings"]]
    return {"findings": findings, "checks": saved["checks"]}


def _attributes(source: object, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(source, key) for key in keys}


def _attributes_not_none(source: object, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in _attributes(source, keys).items() if value is not None}


def _lists_as_tuples(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
