"""Reads the columns in `by`: as subgroups, or as a continuous effect modifier."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, Label
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import Feature
from deepinc.data.steps.grid import StepGrid, refuse_subjects
from deepinc.errors import InputError


def read_groups(columns: dict[str, Column], grid: StepGrid, audit: Audit) -> dict[str, Any]:
    """Return the fields of a `Panel` that describe the subgroups, from the table's columns."""
    features = []
    for role, column in columns.items():
        if role.startswith("by"):
            feature = Feature.read(column, categorical=not column.all_numbers)
            remedy = "by must name a baseline column."
            feature.per_subject(grid.place(feature.values), grid.ids, remedy)  # refuses a change
            features.append(replace(feature, values=feature.values[grid.rows[:, 0]]))
    return subgroup_fields(features, grid.ids, audit)


def subgroup_fields(features: list[Feature], ids: Array, audit: Audit) -> dict[str, Any]:
    """Return the fields of a `Panel` that describe the subgroups, from each subject's values.

    Each of several columns has its own subgroups. They are not crossed.
    """
    if not features:
        return {"group": np.zeros(len(ids), int), "group_labels": ()}
    by_feature = [_fields_of_one(feature, ids, audit) for feature in features]
    if len(by_feature) == 1:
        return by_feature[0]
    groups: list[Array] = []
    labels: list[Label] = []
    for feature, fields in zip(features, by_feature, strict=True):
        if "modifier" in fields:
            raise InputError(
                f"{feature.name!r} has too many values for subgroups. Cut it into groups, or give "
                "it alone as by, for a smooth curve."
            )
        groups.append(fields["group"] + len(labels))
        labels += [f"{feature.name}: {name}" for name in fields["group_labels"]]
    return {"group": np.column_stack(groups), "group_labels": tuple(labels)}


def _fields_of_one(feature: Feature, ids: Array, audit: Audit) -> dict[str, Any]:
    values, group = np.unique(feature.values, return_inverse=True)
    if len(values) > limits.GROUPS and feature.levels is None:
        return _modifier_fields(feature, ids, audit)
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


# A modifier's curve is reported at these quantiles, which leave out the thin tails.
CURVE_QUANTILES = np.linspace(0.05, 0.95, 13)
MIN_CURVE_POINTS = 7  # distinct ones; with fewer, ties leave too little to draw a curve through


def _modifier_fields(feature: Feature, ids: Array, audit: Audit) -> dict[str, Any]:
    """Return the fields for a continuous modifier. Its groups are the curve's nearest points."""
    values = feature.values
    remedy = "Fill it in, or cut it into groups, of which the missing can be one."
    refuse_subjects(feature.name, np.isnan(values), ids, "is missing", remedy)
    points = np.quantile(values, CURVE_QUANTILES)
    if len(np.unique(points)) < MIN_CURVE_POINTS:
        raise InputError(f"Most subjects share one value of {feature.name!r}. Cut it into groups.")
    decimals = int(2 - np.floor(np.log10(np.ptp(points) / 2)))  # three digits of half the range
    points = np.unique(points.round(decimals))
    audit.columns.append((feature.name, "by", f"a smooth curve, at {len(points)} values"))
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, values)
    return {"group": nearest, "group_labels": tuple(points.tolist()), "modifier": values}
