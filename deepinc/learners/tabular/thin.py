"""The propensity at a step where everyone in training had the same treatment."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.learners.heads import Head
from deepinc.learners.summaries import lag

_BY_DESIGN = 1e-4  # if chance would do it more rarely than this, the study did it on purpose


def constant_step_propensity(train: Panel, panel: Panel, head: Head, chance: Array) -> Array:
    """`chance`, (panel.n, T), with a pooled rate in place of 0 or 1 wherever the step is thin.

    A thin step can hold no treated row by chance, and pi = 0 there would give a held-out subject
    who is still treated a weight of delta at every step.
    """
    if len(np.unique(head.target[head.rows])) < 2:
        return chance
    before, chance = lag(train.treatment), chance.copy()
    groups = [head.rows & (before == was) for was in (False, True)]
    pooled = np.array([(head.target[rows].sum() + 0.5) / (rows.sum() + 1) for rows in groups])
    for s in np.flatnonzero(~np.isnan(head.constant())):
        counts, value = np.array([rows[:, s].sum() for rows in groups]), chance[0, s]
        if np.prod(np.where(value, pooled, 1 - pooled) ** counts) > _BY_DESIGN:
            shrunk = (counts * value + pooled) / (counts + 1)
            chance[:, s] = shrunk[lag(panel.treatment)[:, s].astype(int)]
    return chance
