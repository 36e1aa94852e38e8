"""Reads format 2, of release 0.2, by migrating it in memory. Its arrays are those of format 3."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from deepinc.results.record import Record
from deepinc.runs import format_3

settings, comparable, tables = format_3.settings, format_3.comparable, format_3.tables
# Formats 1 and 2 hold only the sentence of the check that a cell failed.
CHECK_KEYS = {
    "": "",
    "not estimable: too few subjects are observed": "observed",
    "a group of subjects cannot stay this long": "stranded",
    "some kinds of subject almost never stay this long": "vanishing",
    "treatment has lasting effects, which memory assumes away": "lasting",
    "some kinds of subject almost never follow this rule": "straying",
    "delta leans on the far tail of the dose": "tail",
    "the effective sample size is too small": "ess",
    "the weights do not average 1": "mean_weight",
    "the cap on the weights binds heavily": "capped_weight",
    "too few events": "events",
    "too few clusters": "clusters",
}


def read(folder: Path, manifest: dict[str, Any], content: dict[str, Any]) -> Record:
    """Return the saved run as a record."""
    failed = [CHECK_KEYS[reason] for reason in content["tables"]["diagnostics"]["reason"]]
    migrated = content | {"failed": failed, "other_memories": content["ladder"]}
    return format_3.read(folder, manifest, migrated)
