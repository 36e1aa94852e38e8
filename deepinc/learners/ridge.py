"""Ridge regression of many targets on the same features, each with its own amount of shrinkage."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from deepinc.data.arrays import Array

_PENALTIES = np.geomspace(1e-3, 1e7, 21)


def ridge(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Coefficients (F, C) and intercepts (C,) for targets y, (rows, C).

    Penalties are averaged by their marginal likelihood, not picked. So the fit is smooth in the
    target, and no column depends on which others were asked for.
    """
    weights = weights * weights.sum() / (weights @ weights)
    share, root = (weights / weights.sum()).astype(y.dtype), np.sqrt(weights)[:, None]
    x_mean, y_mean = share @ x, share @ y
    xc, yc = (x - x_mean) * root, (y - y_mean) * root.astype(y.dtype)
    size, axes = np.linalg.eigh(xc.T @ xc)
    size = np.maximum(size, 0)
    projected = ((xc @ axes).astype(y.dtype).T @ yc).astype(float)
    total = np.einsum("ij,ij->j", yc, yc).astype(float)

    inverse = 1 / (size + _PENALTIES[:, None])
    unexplained = np.maximum(total - inverse @ projected**2, 1e-5 * total + 1e-30)
    complexity = np.log1p(size / _PENALTIES[:, None]).sum(1, keepdims=True)
    belief = softmax(-(max(weights.sum() - 1, 0) * np.log(unexplained) + complexity) / 2, axis=0)
    coef = axes @ (projected * (inverse.T @ belief))
    return coef.astype(y.dtype), (y_mean - x_mean @ coef).astype(y.dtype)
