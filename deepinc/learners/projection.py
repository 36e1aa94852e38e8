"""The regression of the weights on the present state, towards which they fade."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.learners.ridge import ridge
from deepinc.learners.scaling import standardised


@dataclass(frozen=True, eq=False)
class RidgeProjection:
    """A `Projection`, fitted on the first `n_train` subjects of `panel`."""

    panel: Panel
    n_train: int
    state: Callable[[int], Array]  # (rows, any) at a step

    def __call__(self, step: int, values: Array) -> Array:
        survey = self.panel.weights[: self.n_train][self.panel.present[: self.n_train, step]]
        if (count := len(survey)) < 2:
            return values
        x = standardised(self.state(step), count)
        coef, intercept = ridge(x[:count], values[:count], survey)
        fitted = np.maximum(x @ coef + intercept, 0)
        # Cutting off at 0 must not add weight.
        return fitted * (survey @ values[:count]) / np.maximum(survey @ fitted[:count], 1e-300)
