"""A short summary of each history, which needs no training and forgets the distant past."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array, fading_average
from deepinc.data.panel import Panel
from deepinc.learners.history.components import leading_axes
from deepinc.learners.history.scaling import Scaling

_CELLS = 25_000_000  # of the summaries, in one part of a large study


@dataclass(frozen=True, eq=False)
class Recent:
    """The baseline, the present inputs, and fading averages of the past."""

    panel: Panel
    baseline: Array  # (n, B)
    now: Array  # (n, T, any): X_s, A_{s-1} and Y_{s-1}
    averages: Array  # (n, T, any): of the treatment, and of the leading covariates
    outcome: Array  # (n, T, any): Y_s

    @classmethod
    def of(cls, panel: Panel, spans: Sequence[float], n_train: int | None = None) -> Recent:
        """The summary, with an average for each span. The first `n_train` subjects set scales."""
        train = panel if n_train is None else panel.take(np.arange(n_train))
        inputs = Scaling.fit(train)(panel)
        learned = inputs.covariates[: train.n][train.present]
        signals = np.concatenate(
            [inputs.last_treatment, inputs.covariates @ leading_axes(learned, 6)], axis=-1
        )
        averages = np.concatenate([fading_average(signals, 1 - 1 / span) for span in spans], -1)
        return cls(panel, inputs.baseline, inputs.arrivals(), averages, inputs.outcome)

    def residuals(self, rows: Array, values: Array, with_y: bool) -> Array:
        """The residuals of values on these rows, given the step, this summary, A and perhaps Y."""
        panel, (subject, step), now = self.panel, np.nonzero(rows), self.now[rows]
        arm = panel.scale.measures[panel.level[rows]]
        known = [
            self.baseline[subject],
            now,
            np.abs(now),
            arm,
            arm[:, :1] * now,
            self.averages[rows],
        ]
        if with_y:
            known.append(self.outcome[rows])
        x = np.hstack(known, dtype=np.float32)
        if x.shape[1] > len(x) // 2:  # or the terms would leave no residual
            x = x @ leading_axes(x, len(x) // 4)
        weights, columns = panel.weights[subject], np.hstack([x, values], dtype=float)
        totals = np.bincount(step, weights)[step]
        for column in columns.T:
            column -= np.bincount(step, weights * column)[step] / totals
        terms, targets = np.split(columns, [x.shape[1]], axis=1)
        weighted = terms.T * weights
        return targets - terms @ np.linalg.lstsq(weighted @ terms, weighted @ targets, 1e-10)[0]


def random_parts(panel: Panel) -> Iterator[Array]:
    """The subjects, in parts that are small enough to summarise at once."""
    width = panel.covariates.shape[2] + 3 * min(panel.covariates.shape[2], 6) + 10
    count = min(-(-panel.present.size * width // _CELLS), max(panel.n // 1000, 1))
    order = np.random.default_rng(0).permutation(panel.n)
    return (np.sort(part) for part in np.array_split(order, count))
