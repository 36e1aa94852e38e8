"""The main tables of a fit: estimates, contrasts, diagnostics and tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.data.columns.values import label, match_key
from deepinc.errors import InputError, suggest
from deepinc.estimation.contrasts import between_groups, constrained
from deepinc.estimation.reliability import CHECKS
from deepinc.results.record import Record
from deepinc.results.reported import Reported, references, stacked, uniform_bands

EVERYONE = "(all)"
EQUAL_EFFECTS = "equal effects in subgroups"


def tabulated(record: Record) -> Record:
    """Return the record with its estimates, contrasts, diagnostics and tests."""
    settings, failed = record.settings, record.failed
    reliable = failed == ""
    # A cell that is not reliable must not pull on one that is.
    precision = record.cells.ess * np.where(reliable, 1, 1e-3)
    plain = [sampling for _, sampling in record.samplings]
    reported = Reported(record, plain, record.allowed(plain), reliable, record.cells.sizes)
    limits = reported.limits()
    intervals = [
        constrained(limit.around(sampling), record.panel.kind, precision[groups])
        for limit, (groups, sampling) in zip(limits, record.samplings, strict=True)
    ]
    flags = {"ess": record.cells.ess, "reliable": reliable}
    estimates = cell_table(record, stacked(intervals) | flags)
    contrasts, tests = contrast_table(record, estimates, record.reference, settings.scale)
    rule = record.grid.rule_of_column
    if record.grid.policy.has_null:
        tests["flat curve"] = np.fmin.reduce(
            [limits[0].all_flat(reliable[:1] & (rule == k)) for k in np.unique(rule)]
        )
    if record.cells.lasting is not None:
        tests["no lasting effects"] = np.fmin.reduce(record.cells.lasting, axis=None)
    reasons = np.array([key and CHECKS[key].reason for key in failed.ravel()])
    verdict = {"reliable": reliable, "reason": reasons, "failed_checks": _failed_checks(record)}
    diagnostics = record.cells.by_name() | _allowance_columns(reported) | verdict
    return replace(
        record,
        estimates=estimates,
        contrasts=contrasts,
        diagnostics=cell_table(record, diagnostics),
        tests=pd.DataFrame({"hypothesis": list(tests), "p_value": list(tests.values())}),
    )


def _allowance_columns(reported: Reported) -> dict[str, Array]:
    """Return how far each interval's centre is from the estimate, and the factor on its width."""
    estimate = np.concatenate([sampling.estimate for sampling in reported.samplings])
    error = np.concatenate([sampling.std_error for sampling in reported.samplings])
    centre = np.concatenate([sampling.estimate for sampling in reported.allowed])
    spread = np.concatenate([sampling.std_error for sampling in reported.allowed])
    return {"moved": centre - estimate, "widened": spread / np.where(error > 0, error, np.nan)}


def _failed_checks(record: Record) -> Array:
    """Return, for each cell, the keys of all the checks that it fails."""
    keys = np.array([*record.failures])
    masks = np.stack([mask.ravel() for mask in record.failures.values()], axis=1)
    return np.array([", ".join(keys[failing]) for failing in masks])


def contrast_table(
    record: Record, estimates: pd.DataFrame, against: float | None, scale: str
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return the contrasts of the reported `estimates`, and the p-values of the tests on them."""
    reported = Reported.of(record, estimates)
    effects = reported.compared(references(record, against), scale)
    columns, intervals = effects.columns(scale)
    tests = {"no effect": intervals[0].all_zero(effects.reliable[:1])}
    by = record.study.audit.names("by")
    for column, members in zip(by, _groups_by_column(record), strict=False):
        compared = effects.reliable[1:] & members[:, None, None]
        differences = between_groups(effects.allowed[1], compared)
        name = EQUAL_EFFECTS if record.panel.modifier is None else "flat effect"
        name += f" of {column}" if len(by) > 1 else ""
        tests[name] = uniform_bands(record, differences, effects.sizes[1:]).all_zero(compared)
    return cell_table(record, columns), tests


def _groups_by_column(record: Record) -> list[Array]:
    """Return, for each column in `by`, a mask of its subgroups."""
    panel = record.panel
    if panel.group.ndim == 1:
        return [np.ones(len(panel.group_labels), bool)] if panel.group_labels else []
    return [np.isin(np.arange(len(panel.group_labels)), column) for column in panel.group.T]


def first_groups(record: Record) -> list[Label]:
    """Return the first subgroup of each column in `by`."""
    return [record.panel.group_labels[members.argmax()] for members in _groups_by_column(record)]


def rule_contrasts(record: Record, rule: object, scale: str) -> pd.DataFrame:
    """Return the contrasts of each other rule with this one, at the same delta."""
    grid, reported = record.grid, Reported.of(record, record.estimates)
    chosen = _position("rule", rule, grid.rules, "toward={name: rule, ...}")
    first, columns = chosen * len(grid.deltas), np.arange(len(grid.columns))
    # With treatment as it is the rules are one, though earlier releases estimated each apart.
    against = np.where(~grid.acting_columns, columns, first + columns % len(grid.deltas))
    table = cell_table(record, reported.compared(against, scale).columns(scale)[0])
    return table[table["rule"] != grid.rules[chosen]]


def group_contrasts(record: Record, group: object, scale: str) -> pd.DataFrame:
    """Return the contrasts of each other subgroup with this one, at the same delta."""
    labels, reported = record.panel.group_labels, Reported.of(record, record.estimates)
    first = _position("group", group, labels, "by=COLUMN")
    groups = reported.subgroups_only()
    table = cell_table(record, groups.compared(first, scale, axis=-3).columns(scale)[0], labels)
    members = next(mask for mask in _groups_by_column(record) if mask[first])
    return table[table["group"].isin([labels[k] for k in np.flatnonzero(members) if k != first])]


def _position(what: str, name: object, names: Sequence[Label], setting: str) -> int:
    """Return the position of a rule or subgroup. An exact spelling wins over a loose match."""
    if len(names) < 2:
        raise InputError(f"This result has no {what}s to compare. Fit with {setting}.")
    texts = [label(each) for each in names]
    keys = [match_key(text) for text in texts]
    if label(name) not in texts and match_key(label(name)) not in keys:
        raise InputError(f"There is no {what} {name!r}. {suggest(label(name), texts)}")
    return texts.index(label(name)) if label(name) in texts else keys.index(match_key(label(name)))


def cell_table(
    record: Record, columns: dict[str, Array], groups: Sequence[Label] = ()
) -> pd.DataFrame:
    """Return a table with a row for each cell: its group, rule, time and delta, and `columns`."""
    grid, groups = record.grid, groups or [EVERYONE, *record.panel.group_labels]
    group, horizon, column = np.indices((len(groups), *record.cells.ess.shape[1:])).reshape(3, -1)
    keys: dict[str, Any] = {"group": [groups[g] for g in group]} if len(groups) > 1 else {}
    keys |= {"rule": [grid.rules[k] for k in grid.rule_of_column[column]]} if grid.rules else {}
    keys |= {"time": [record.panel.times[t] for t in grid.horizons[horizon]]}
    keys |= {"delta": grid.columns[column]}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})
