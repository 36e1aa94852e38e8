"""Reads format 3, of release 0.3. Its arrays are those of format 4, but some defaults differ.

Its warnings are sentences, and each cell has only the first check that it failed. Its weights are
of earlier architectures, which the learners still know.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deepinc.data.audit import COARSE, FORETOLD, MUCH_SET_ASIDE, UNFINISHED
from deepinc.estimation.reliability import BIASED, CERTAIN
from deepinc.results.record import Record
from deepinc.runs import format_4
from deepinc.settings import Settings

tables = format_4.tables
_TRAINER_DEFAULTS = {"max_epochs": 40, "patience": 10, "weight_decay": 0.01, "sparsity": 0.2}
# The warnings that the program acts on, by a phrase of each. The rest get the key "earlier".
_SERIOUS = {
    "so no effect is reliable": COARSE,
    "so the propensity score is 0 or 1": FORETOLD,
    "is certain, so delta changes nothing": CERTAIN,
    "The learning fell short": BIASED,
}


def comparable(given: Settings, steps: int) -> Settings:
    """Fill in release 0.3's defaults, so that a call made then still finds its folder."""
    defaults = {k: v for k, v in _TRAINER_DEFAULTS.items() if getattr(given.trainer, k) is None}
    given = replace(given, trainer=replace(given.trainer, **defaults))
    if given.cap is True and not given.policy.has_score:
        given = replace(given, cap="history")
    if given.learner == "ensemble" or given.members != Settings().members:
        return given
    base = "sparse" if given.network.base == "auto" else given.network.base
    learner = "neural" if given.learner is None else given.learner
    return replace(given, learner=learner, network=replace(given.network, base=base))


def settings(manifest: dict[str, Any]) -> Settings:
    """Return the saved settings, with that release's defaults."""
    return comparable(format_4.settings(manifest), 0)


def read(folder: Path, manifest: dict[str, Any], content: dict[str, Any]) -> Record:
    """Return the saved run as a record."""
    audit, diagnostics = content["audit"], content["tables"]["diagnostics"]
    of_table = [_finding(text, audit) for text in audit["warnings"]]
    # That release kept a warning about only= with the table's, where no new question renewed it.
    of_fit = [finding for finding in of_table if finding["key"] == CERTAIN]
    of_table = [finding for finding in of_table if finding["key"] != CERTAIN]
    of_fit += [_finding(text, audit) for text in content["cautions"]]
    migrated = {
        "audit": audit | {"findings": of_table, "checks": {}},
        "review": {"findings": of_fit, "checks": {}},
        "failures": _failures(content["failed"], diagnostics),
    }
    record = format_4.read(folder, manifest, content | migrated)
    return replace(record, settings=settings(manifest))


def _finding(warning: str, audit: dict[str, Any]) -> dict[str, str]:
    """Turn a saved warning into a finding, as format 4 saves one."""
    key, severity = "earlier", "warning"
    for phrase, its_key in _SERIOUS.items():
        if phrase in warning:
            key, severity = its_key, "serious"
    if key == FORETOLD and FORETOLD not in audit.get("doubts", ()):
        key = "partly_foretold"
    if "did not finish and are left out" in warning:
        key = UNFINISHED
    elif warning == audit.get("first"):
        key, severity = MUCH_SET_ASIDE, "serious"
    return {"key": key, "text": warning, "remedy": "", "severity": severity}


def _failures(first_failed: list[str], diagnostics: dict[str, Any]) -> dict[str, list[int]]:
    """Return the cells that fail each check, with the biased ones that another failure hid."""
    failures: dict[str, list[int]] = {"observed": []}
    for cell, key in enumerate(first_failed):
        if key:
            failures.setdefault(key, []).append(cell)
    if "biased" in diagnostics:
        failures[BIASED] = np.flatnonzero(diagnostics["biased"]).tolist()
    return failures
