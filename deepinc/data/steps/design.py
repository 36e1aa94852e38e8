"""Reads the columns that describe the sample: clusters, weights, subgroups and eligible rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, Label
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import Feature
from deepinc.data.steps.grid import StepGrid
from deepinc.data.steps.history import NamedColumns
from deepinc.errors import InputError


def _require(column: Column | Feature, wrong: Array, ids: Array, problem: str, remedy: str) -> None:
    if wrong.any():
        raise InputError(
            f"Column {column.name!r} {problem} for subject {str(ids[wrong][0])!r}. {remedy}"
        )


def read_weights(column: Column | None, grid: StepGrid, entered: Array, audit: Audit) -> Array:
    if column is None:
        return np.ones(len(grid.ids))
    feature = Feature(column.name, column.numbers())
    remedy = "Give each subject their sampling weight at entry; dropout is adjusted for already."
    weights = feature.per_subject(grid.place(feature.values), grid.ids, remedy)
    _require(column, entered & ~(weights >= 0), grid.ids, "is missing or negative", remedy)
    what = "have a weight of 0, and count only towards the clusters and strata of the design"
    audit.set_aside(
        "zero_weights", entered & (weights == 0), grid.ids, what, "Check the weights= column."
    )
    audit.columns.append((column.name, "weights", "number"))
    return weights / (np.max(weights[entered], initial=0) or 1.0)


def read_design(
    single: dict[str, Column], grid: StepGrid, keep: Array, sampled: Array, audit: Audit
) -> dict[str, Any]:
    """The fields of a `Panel` that describe it. Of the subjects `sampled`, only some are kept."""
    grid, keep, cluster = grid.take(sampled), keep[sampled], single.get("cluster")
    strata = [column for role, column in single.items() if role.startswith("strata")]
    stratum, units = np.zeros(len(keep), int), np.arange(len(keep))
    for column in strata:
        stratum = _numbered(stratum * len(keep) + _first_codes(column, grid, "stratum", keep))
    if cluster is not None:
        given = _first_codes(cluster, grid, "cluster", keep)
        units = _numbered(given * len(keep) + stratum)
        if units.max() > given.max():
            audit.warn(
                "clusters_across_strata",
                f"Values of {cluster.name!r} recur in several strata, and are read as other "
                "clusters there, as surveys number them.",
                "If they are the same, leave strata out.",
            )
        count = len(np.unique(units[keep]))
        audit.columns.append((cluster.name, "cluster", f"{count:,} clusters, by first row"))
        if count < 30:
            audit.warn(
                "few_clusters",
                f"There are only {count} clusters, so the standard errors are themselves "
                "uncertain.",
            )
    sizes, filled = (
        np.bincount(stratum[rows][np.unique(units[rows], return_index=True)[1]])
        for rows in (slice(None), keep)
    )
    audit.columns += [(c.name, "strata", f"{len(sizes):,} strata, by first row") for c in strata]
    what, lonely = "subject" if cluster is None else "cluster", int((sizes == 1).sum())
    if strata and lonely == len(sizes):
        raise InputError(
            f"Every stratum of {' and '.join(repr(c.name) for c in strata)} holds one {what}, so "
            "none has a variance. Merge them in pairs, or leave strata out."
        )
    if strata and lonely:
        audit.warn(
            "lonely_strata",
            f"{lonely:,} of the strata hold one {what}, which is compared with the overall mean. "
            "That overstates the variance; merging such strata avoids it.",
        )
    return {
        "cluster": _numbered(units[keep]),
        "strata": stratum[keep] if strata else None,
        "empty_clusters": tuple((sizes[: len(filled)] - filled).tolist()) * (not keep.all()),
        "cluster_name": cluster.name if cluster else "",
    }


def _first_codes(column: Column, grid: StepGrid, what: str, needed: Array) -> Array:
    column.labels(as_written=True)  # refuses codes that were rounded, and so merged
    first = column.labels()[0][grid.rows[:, 0]]
    remedy = f"Give every subject a {what}."
    _require(column, (first < 0) & needed, grid.ids, "is empty in the first row", remedy)
    return _numbered(first)


def _numbered(codes: Array) -> Array:
    """By their first subject, so that renaming them changes nothing."""
    _, start, codes = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(start))[codes]


def read_groups(single: dict[str, Column], grid: StepGrid, audit: Audit) -> dict[str, Any]:
    """The fields of a `Panel` that describe the subgroups of the columns in `by`."""
    features = []
    for column in (column for role, column in single.items() if role.startswith("by")):
        feature = Feature.read(column, categorical=not column.all_numbers)
        remedy = "by must name a baseline column."
        feature.per_subject(grid.place(feature.values), grid.ids, remedy)
        features.append(replace(feature, values=feature.values[grid.rows[:, 0]]))
    return subgroups(features, grid.ids, audit)


def subgroups(features: list[Feature], ids: Array, audit: Audit) -> dict[str, Any]:
    """The same, from each subject's values. Each of several columns has its own subgroups."""
    if not features:
        return {"group": np.zeros(len(ids), int), "group_labels": ()}
    each = [_subgroups_of(feature, ids, audit) for feature in features]
    if len(each) == 1:
        return each[0]
    groups: list[Array] = []
    labels: list[Label] = []
    for feature, own in zip(features, each, strict=True):
        if "modifier" in own:
            raise InputError(
                f"{feature.name!r} has too many values for subgroups. Cut it into groups, or give "
                "it alone as by, for a smooth curve."
            )
        groups.append(own["group"] + len(labels))
        labels += [f"{feature.name}: {name}" for name in own["group_labels"]]
    return {"group": np.column_stack(groups), "group_labels": tuple(labels)}


def _subgroups_of(feature: Feature, ids: Array, audit: Audit) -> dict[str, Any]:
    values, group = np.unique(feature.values, return_inverse=True)
    if len(values) > limits.GROUPS and feature.levels is None:
        return _along(feature, ids, audit)
    limits.require_within(
        len(values), limits.GROUPS, f"Subgroups in {feature.name!r}", "Merge them."
    )
    if len(values) < 2:
        raise InputError(
            f"Column {feature.name!r} has one value, so by= has no subgroups to compare."
        )
    audit.columns.append((feature.name, "by", f"{len(values)} subgroups"))
    labels: list[Label] = ["(missing)" if np.isnan(v) else feature.show(v) for v in values]
    if feature.levels is None and not np.isnan(values).any():
        labels = [int(v) if v.is_integer() else float(v) for v in values]
    return {"group": group, "group_labels": tuple(labels)}


def _along(column: Feature, ids: Array, audit: Audit) -> dict[str, Any]:
    """A modifier is reported at round numbers, from its 5th to its 95th percentile."""
    remedy = "Fill it in, or cut it into groups, of which the missing can be one."
    values = column.values
    _require(column, np.isnan(values), ids, "is missing", remedy)
    points = np.quantile(values, np.linspace(0.05, 0.95, 13))
    if len(np.unique(points)) < 7:
        raise InputError(f"Most subjects share one value of {column.name!r}. Cut it into groups.")
    points = np.unique(points.round(int(2 - np.floor(np.log10(np.ptp(points) / 2)))))
    audit.columns.append((column.name, "by", f"a smooth curve, at {len(points)} values"))
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, values)
    return {"group": nearest, "group_labels": tuple(points.tolist()), "modifier": values}


def read_eligible(
    column: Column | None,
    history: tuple[NamedColumns, NamedColumns],
    grid: StepGrid,
    present: Array,
    audit: Audit,
) -> Array:
    if column is None:
        return present.copy()
    column.flags()  # refuses any other value
    named = next(part for part in history if column.name in dict(part.terms))
    level = next(level for name, level in named.terms if name == column.name)
    marks = named.column(column.name).reshape(len(present), -1)  # a baseline value marks every row
    marks = 1 - marks if level.casefold() in ("0", "no", "n", "false", "f") else marks
    remedy = "Give 1 on each row where delta acts, and 0 on the others."
    _require(
        column, np.any(np.isnan(marks) & present, axis=1), grid.ids, "has an empty row", remedy
    )
    eligible = (marks == 1) & present
    if not eligible.any():
        raise InputError(f"Column {column.name!r} marks no row. {remedy}")
    audit.columns.append(
        (column.name, "only", f"delta acts on {eligible.sum():,} of {present.sum():,} rows")
    )
    return eligible
