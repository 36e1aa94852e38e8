"""From cross-fitted influence values to the tables that users read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.data.columns.cells import label, match_key
from deepinc.errors import InputError, suggest
from deepinc.estimation.contrasts import between_groups, constrained, contrast, on_scale
from deepinc.estimation.inference import Bands, bands
from deepinc.estimation.reliability import CHECKS
from deepinc.estimation.sampling import Sampling
from deepinc.results.record import Record

EVERYONE = "(all)"
EQUAL_EFFECTS = "equal effects in subgroups"
_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")


def tabulated(record: Record) -> Record:
    """The record with its estimates, contrasts, diagnostics and tests."""
    settings, failed = record.settings, record.failed
    # A cell that is not reliable must not pull on one that is.
    precision = record.cells.ess * np.where(failed == "", 1, 1e-3)
    plain = [sampling for _, sampling in record.samplings]
    allowed = Reported(record, plain, record.allowed(plain), failed == "", record.cells.sizes)
    limits = allowed.limits()
    shown = [
        constrained(part.around(sampling), record.panel.kind, precision[groups])
        for part, (groups, sampling) in zip(limits, record.samplings, strict=True)
    ]
    flags = {"ess": record.cells.ess, "reliable": failed == ""}
    estimates = _frame(record, stacked(shown) | flags)
    contrasts, tests = contrast_table(record, estimates, record.reference, settings.scale)
    rule = record.grid.rule_of_column
    if record.grid.policy.has_null:
        tests["flat curve"] = np.fmin.reduce(
            [limits[0].all_flat((failed[:1] == "") & (rule == k)) for k in np.unique(rule)]
        )
    if record.cells.lasting is not None:
        tests["no lasting effects"] = np.fmin.reduce(record.cells.lasting, axis=None)
    reasons = np.array([key and CHECKS[key].reason for key in failed.ravel()])
    verdict = {"reliable": failed == "", "reason": reasons, "failed_checks": _all_failed(record)}
    return replace(
        record,
        estimates=estimates,
        contrasts=contrasts,
        diagnostics=_frame(record, record.cells.by_name() | _allowed_for(allowed) | verdict),
        tests=pd.DataFrame({"hypothesis": list(tests), "p_value": list(tests.values())}),
    )


def _allowed_for(shown: Reported) -> dict[str, Array]:
    """How far each interval's centre is from the estimate, and the factor on its width."""
    centre, estimate, spread, error = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("estimate", "std_error")
        for parts in (shown.allowed, shown.samplings)
    )
    return {"moved": centre - estimate, "widened": spread / np.where(error > 0, error, np.nan)}


def _all_failed(record: Record) -> Array:
    """For each cell, the keys of all the checks that it fails."""
    keys = np.array([*record.failures])
    masks = np.stack([mask.ravel() for mask in record.failures.values()], axis=1)
    return np.array([", ".join(keys[failing]) for failing in masks])


def contrast_table(
    record: Record, estimates: pd.DataFrame, against: float | None, scale: str
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The contrasts of the reported `estimates`, and the p-values of the tests on them."""
    shown = Reported.of(record, estimates)
    effects = shown.compared(references(record, against), scale)
    columns, found = effects.columns(scale)
    tests = {"no effect": found[0].all_zero(effects.reliable[:1])}
    by = record.study.audit.names("by")
    for column, members in zip(by, _groups_by_column(record), strict=False):
        own = effects.reliable[1:] & members[:, None, None]
        gaps = between_groups(effects.allowed[1], own)
        name = EQUAL_EFFECTS if record.panel.modifier is None else "flat effect"
        name += f" of {column}" if len(by) > 1 else ""
        tests[name] = _bands(record, gaps, effects.sizes[1:]).all_zero(own)
    return _frame(record, columns), tests


def _groups_by_column(record: Record) -> list[Array]:
    """For each column in `by`, a mask of its subgroups."""
    panel = record.panel
    if panel.group.ndim == 1:
        return [np.ones(len(panel.group_labels), bool)] if panel.group_labels else []
    return [np.isin(np.arange(len(panel.group_labels)), column) for column in panel.group.T]


def first_groups(record: Record) -> list[Label]:
    """The first subgroup of each column in `by`."""
    return [record.panel.group_labels[members.argmax()] for members in _groups_by_column(record)]


def references(record: Record, against: float | None) -> Array:
    """For each column, that of the same rule at this delta; or if None, of the first rule."""
    grid = record.grid
    if against is None:
        return np.arange(len(grid.columns)) % len(grid.deltas)
    if against not in grid.deltas:
        raise InputError(
            f"This result has no delta {against:g} to compare against. Add it with "
            f"result.estimate(against={against:g})."
        )
    return grid.rule_of_column * len(grid.deltas) + grid.column(against)


def rule_contrasts(record: Record, rule: object, scale: str) -> pd.DataFrame:
    """Each other rule against this one, at the same delta."""
    grid, shown = record.grid, Reported.of(record, record.estimates)
    chosen = _position("rule", rule, grid.rules, "toward={name: rule, ...}")
    first, own = chosen * len(grid.deltas), np.arange(len(grid.columns))
    # With treatment as it is the rules are one, though earlier releases estimated each apart.
    against = np.where(~grid.acting_columns, own, first + own % len(grid.deltas))
    table = _frame(record, shown.compared(against, scale).columns(scale)[0])
    return table[table["rule"] != grid.rules[chosen]]


def group_contrasts(record: Record, group: object, scale: str) -> pd.DataFrame:
    """Each other subgroup against this one, at the same delta."""
    labels, shown = record.panel.group_labels, Reported.of(record, record.estimates)
    first = _position("group", group, labels, "by=COLUMN")
    parts = shown.samplings, shown.allowed, shown.reliable, shown.sizes
    groups = Reported(record, *(part[1:] for part in parts))  # type: ignore[arg-type]
    table = _frame(record, groups.compared(first, scale, axis=-3).columns(scale)[0], labels)
    members = next(mask for mask in _groups_by_column(record) if mask[first])
    return table[table["group"].isin([labels[k] for k in np.flatnonzero(members) if k != first])]


def _position(what: str, name: object, names: Sequence[Label], setting: str) -> int:
    if len(names) < 2:
        raise InputError(f"This result has no {what}s to compare. Fit with {setting}.")
    texts = [label(each) for each in names]
    keys = [match_key(text) for text in texts]
    if label(name) not in texts and match_key(label(name)) not in keys:
        raise InputError(f"There is no {what} {name!r}. {suggest(label(name), texts)}")
    return texts.index(label(name)) if label(name) in texts else keys.index(match_key(label(name)))


@dataclass(frozen=True, eq=False)
class Reported:
    """Estimates as they are reported, with a `Sampling` for each set of groups that has a band."""

    record: Record
    samplings: list[Sampling]
    allowed: list[Sampling]  # the same, with all that the intervals allow for
    reliable: Array
    sizes: Array

    @classmethod
    def of(cls, record: Record, estimates: pd.DataFrame) -> Reported:
        shown, reliable = (
            estimates[name].to_numpy(kind).reshape(record.cells.ess.shape)
            for name, kind in (("estimate", float), ("reliable", bool))
        )
        samplings = [replace(part, estimate=shown[groups]) for groups, part in record.samplings]
        return cls(record, samplings, record.allowed(samplings), reliable, record.cells.sizes)

    def map(self, change: Callable[[Sampling], Sampling]) -> Reported:
        """The same change to the estimates, and to what their intervals allow for."""
        plain, allowed = [*map(change, self.samplings)], [*map(change, self.allowed)]
        return replace(self, samplings=plain, allowed=allowed)

    def compared(self, against: int | Array, scale: str, axis: int = -1) -> Reported:
        effects = self.map(lambda sampling: contrast(sampling, against, scale, axis))
        pairs = zip(effects.samplings, effects.allowed, strict=True)
        defined = ~np.isnan(np.concatenate([one.estimate + other.estimate for one, other in pairs]))
        places = np.atleast_1d(against)
        reliable = self.reliable & self.reliable.take(places, axis) & defined
        sizes = np.fmin(self.sizes, self.sizes.take(places, axis))
        return replace(effects, reliable=reliable, sizes=sizes)

    def limits(self) -> list[Bands]:
        """The intervals and bands, each with its own centre and spread."""
        sizes = np.split(self.sizes, np.cumsum([len(part.estimate) for part in self.allowed]))
        return [_bands(self.record, *pair) for pair in zip(self.allowed, sizes, strict=False)]

    def bands(self) -> list[Bands]:
        """The same limits, beside the estimates and their standard errors."""
        pairs = zip(self.limits(), self.samplings, strict=True)
        return [limits.around(sampling) for limits, sampling in pairs]

    def columns(self, scale: str) -> tuple[dict[str, Array], list[Bands]]:
        """Of contrasts; and their bands."""
        found, ess = self.bands(), self.record.cells.ess[-len(self.sizes) :]
        columns = stacked([on_scale(part, scale, self.record.panel.kind) for part in found])
        p_value = np.concatenate([part.p_value for part in found])
        return columns | {"ess": ess, "reliable": self.reliable, "p_value": p_value}, found


def _bands(record: Record, sampling: Sampling, sizes: Array) -> Bands:
    settings = record.settings
    uniform = bands(sampling, record.band_level, settings.draws, settings.seed, sizes)
    if record.band_level == settings.level:
        return uniform
    pointwise = bands(sampling, settings.level, 1, 0)
    return replace(uniform, conf_low=pointwise.conf_low, conf_high=pointwise.conf_high)


def _frame(record: Record, columns: dict[str, Array], groups: Sequence[Label] = ()) -> pd.DataFrame:
    grid, groups = record.grid, groups or [EVERYONE, *record.panel.group_labels]
    group, horizon, column = np.indices((len(groups), *record.cells.ess.shape[1:])).reshape(3, -1)
    keys: dict[str, Any] = {"group": [groups[g] for g in group]} if len(groups) > 1 else {}
    keys |= {"rule": [grid.rules[k] for k in grid.rule_of_column[column]]} if grid.rules else {}
    keys |= {"time": [record.panel.times[t] for t in grid.horizons[horizon]]}
    keys |= {"delta": grid.columns[column]}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def stacked(parts: list[Bands]) -> dict[str, Array]:
    return {name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS}
