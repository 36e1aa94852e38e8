"""Finds the leading principal components of a wide table's columns."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array


def principal_axes(centred: Array) -> tuple[Array, Array]:
    """The sum of squares along each axis, largest first, and the axes: (columns, any)."""
    x = centred.astype(float)
    if x.shape[1] <= 2 * len(x):
        size, axes = np.linalg.eigh(x.T @ x)
    else:  # through the smaller matrix
        size, scores = np.linalg.eigh(x @ x.T)
        kept = size > 1e-12 * size[-1]
        size, axes = size[kept], x.T @ scores[:, kept] / np.sqrt(size[kept])
    return np.maximum(size[::-1], 0), axes[:, ::-1]


def leading_axes(values: Array, most: int) -> Array:
    """(columns, components): the columns themselves if they are few."""
    if values.shape[1] <= most or len(values) < 2:
        return np.eye(values.shape[1], min(values.shape[1], most), dtype=np.float32)
    return principal_axes(values - values.mean(0))[1][:, :most].astype(np.float32)
