"""A record's findings and checks as tables, and the record as a shared report may show it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.estimation.reliability import CHECKS
from deepinc.results.record import Record


def finding_table(record: Record) -> pd.DataFrame:
    """Return a row for each finding, without its private part."""
    rows = [(f.key, str(f.severity), f.text, f.remedy, [*f.cells]) for f in record.findings]
    return pd.DataFrame(rows, columns=["key", "severity", "text", "remedy", "cells"])


def check_table(record: Record) -> pd.DataFrame:
    """Return a row for each check that was made: of the table, of the fit, and of the cells."""
    found_keys = {finding.key for finding in record.findings}
    rows = []
    for source, review in (("table", record.study.audit), ("fit", record.review)):
        for key, description in review.checks.items():
            if key not in record.failures:
                rows.append((description, source, key, "FOUND" if key in found_keys else "passed"))
    asked = np.isin(record.grid.columns, record.settings.deltas)
    for key, mask in record.failures.items():
        failing = mask[..., asked]
        result = f"FOUND in {failing.sum():,} of {failing.size:,}" if failing.any() else "passed"
        rows.append((CHECKS[key].reason, "cells", key, result))
    return pd.DataFrame(rows, columns=["looked for", "in", "key", "result"])


def without_small_groups(record: Record) -> Record:
    """Return the record with a number in place of the name of each identifying subgroup."""
    small = record.panel.small_groups()
    if not small:
        return record
    hidden = {label: f"(small subgroup {k})" for k, label in enumerate(small, 1)}
    labels = tuple(hidden.get(label, label) for label in record.panel.group_labels)
    tables = {}
    for name in ("estimates", "contrasts", "diagnostics"):
        table = getattr(record, name)
        tables[name] = table.assign(group=[hidden.get(label, label) for label in table["group"]])
    study = replace(record.study, panel=replace(record.panel, group_labels=labels))
    further = tuple(map(without_small_groups, record.further))
    return replace(record, study=study, further=further, **tables)
