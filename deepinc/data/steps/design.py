"""Reads the columns that describe the sampling design: weights, clusters and strata."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import Feature
from deepinc.data.steps.grid import StepGrid, refuse_subjects
from deepinc.errors import InputError

MIN_CLUSTERS = 30  # a common rule of thumb for cluster-robust standard errors


def read_weights(column: Column | None, grid: StepGrid, entered: Array, audit: Audit) -> Array:
    """Return each subject's sampling weight, scaled so that the largest is 1."""
    if column is None:
        return np.ones(len(grid.ids))
    feature = Feature(column.name, column.numbers())
    remedy = "Give each subject their sampling weight at entry; dropout is adjusted for already."
    weights = feature.per_subject(grid.place(feature.values), grid.ids, remedy)
    invalid = entered & ~(weights >= 0)
    refuse_subjects(column.name, invalid, grid.ids, "is missing or negative", remedy)
    what = "have a weight of 0, and count only towards the clusters and strata of the design"
    audit.set_aside(
        "zero_weights", entered & (weights == 0), grid.ids, what, "Check the weights= column."
    )
    audit.columns.append((column.name, "weights", "number"))
    return weights / (np.max(weights[entered], initial=0) or 1.0)


def read_design(
    columns: dict[str, Column], grid: StepGrid, keep: Array, sampled: Array, audit: Audit
) -> dict[str, Any]:
    """Return the fields of a `Panel` that describe its clusters and strata.

    All the subjects `sampled` belong to the design, though the panel has only those in `keep`.
    """
    grid, keep, cluster_column = grid.take(sampled), keep[sampled], columns.get("cluster")
    strata_columns = [column for role, column in columns.items() if role.startswith("strata")]
    stratum = np.zeros(len(keep), int)
    for column in strata_columns:  # each combination of their values is a stratum
        stratum = _renumbered(stratum * len(keep) + _first_row_codes(column, grid, "stratum", keep))
    cluster = np.arange(len(keep))
    if cluster_column is not None:
        cluster = _read_clusters(cluster_column, grid, stratum, keep, audit)

    sizes = _clusters_per_stratum(cluster, stratum)
    if strata_columns:
        unit = "subject" if cluster_column is None else "cluster"
        _report_strata([column.name for column in strata_columns], sizes, unit, audit)
    empty_clusters: tuple[int, ...] = ()
    if not keep.all():
        kept_sizes = _clusters_per_stratum(cluster[keep], stratum[keep])
        empty_clusters = tuple((sizes[: len(kept_sizes)] - kept_sizes).tolist())
    return {
        "cluster": _renumbered(cluster[keep]),
        "strata": stratum[keep] if strata_columns else None,
        "empty_clusters": empty_clusters,
        "cluster_name": cluster_column.name if cluster_column else "",
    }


def _read_clusters(
    column: Column, grid: StepGrid, stratum: Array, keep: Array, audit: Audit
) -> Array:
    """Return each subject's cluster. One label in two strata is two clusters."""
    given = _first_row_codes(column, grid, "cluster", keep)
    cluster = _renumbered(given * len(keep) + stratum)
    if cluster.max() > given.max():
        audit.warn(
            "clusters_across_strata",
            f"Values of {column.name!r} recur in several strata, and are read as other "
            "clusters there, as surveys number them.",
            "If they are the same, leave strata out.",
        )
    count = len(np.unique(cluster[keep]))
    audit.columns.append((column.name, "cluster", f"{count:,} clusters, by first row"))
    if count < MIN_CLUSTERS:
        audit.warn(
            "few_clusters",
            f"There are only {count} clusters, so the standard errors are themselves uncertain.",
        )
    return cluster


def _clusters_per_stratum(cluster: Array, stratum: Array) -> Array:
    first_members = np.unique(cluster, return_index=True)[1]
    return np.bincount(stratum[first_members])


def _report_strata(names: list[str], sizes: Array, unit: str, audit: Audit) -> None:
    """Describe the strata, and warn of those with one sampling `unit`; refuse if all have one."""
    audit.columns += [(name, "strata", f"{len(sizes):,} strata, by first row") for name in names]
    lonely = int((sizes == 1).sum())
    if lonely == len(sizes):
        raise InputError(
            f"Every stratum of {' and '.join(map(repr, names))} holds one {unit}, so "
            "none has a variance. Merge them in pairs, or leave strata out."
        )
    if lonely:
        audit.warn(
            "lonely_strata",
            f"{lonely:,} of the strata hold one {unit}, which is compared with the overall mean. "
            "That overstates the variance; merging such strata avoids it.",
        )


def _first_row_codes(column: Column, grid: StepGrid, what: str, needed: Array) -> Array:
    """Return a code for the label on each subject's first row, which those `needed` must have."""
    column.labels(as_written=True)  # refuses codes that were rounded, and so merged
    codes = column.labels()[0][grid.rows[:, 0]]
    remedy = f"Give every subject a {what}."
    refuse_subjects(
        column.name, (codes < 0) & needed, grid.ids, "is empty in the first row", remedy
    )
    return _renumbered(codes)


def _renumbered(codes: Array) -> Array:
    """Number the codes in order of first appearance, so that other labels change nothing."""
    _, first_subject, codes = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_subject))[codes]
