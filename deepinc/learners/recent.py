"""A short summary of each history, which needs no training and forgets the distant past."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.learners.scaling import Scaling
from deepinc.learners.summaries import running

_CELLS = 25_000_000  # of the summaries, in one part of a large study


@dataclass(frozen=True, eq=False)
class Recent:
    baseline: Array  # (n, B)
    now: Array  # (n, T, any): X_s, A_{s-1} and Y_{s-1}
    averages: Array  # (n, T, any): of the treatment, and of the leading covariates
    outcome: Array  # (n, T, any): Y_s

    @classmethod
    def of(cls, panel: Panel, spans: Sequence[float], n_train: int | None = None) -> Recent:
        """Each average fades over one of `spans`. The first `n_train` subjects set the scales."""
        train = panel if n_train is None else panel.take(np.arange(n_train))
        inputs = Scaling.fit(train)(panel)
        learned = inputs.covariates[: train.n][train.present]
        signals = np.concatenate(
            [inputs.last_treatment, inputs.covariates @ leading_axes(learned, 6)], axis=-1
        )
        averages = [
            running(signals / np.float32(span), lambda past, now, k=1 - 1 / span: k * past + now)  # type: ignore[misc]
            for span in spans
        ]
        return cls(inputs.baseline, inputs.arrivals(), np.concatenate(averages, -1), inputs.outcome)


def spans_of(memory: int) -> tuple[float, ...]:
    return (1 + memory / 3, memory + 0.5, 2.0 * memory)


def random_parts(panel: Panel) -> Iterator[Array]:
    """The subjects, in parts that are small enough to summarise at once."""
    width = panel.covariates.shape[2] + 3 * min(panel.covariates.shape[2], 6) + 10
    count = min(-(-panel.present.size * width // _CELLS), max(panel.n // 1000, 1))
    order = np.random.default_rng(0).permutation(panel.n)
    return (np.sort(part) for part in np.array_split(order, count))


def leading_axes(values: Array, most: int) -> Array:
    """(columns, components): the columns themselves if they are few."""
    if values.shape[1] <= most or len(values) < 2:
        return np.eye(values.shape[1], min(values.shape[1], most), dtype=np.float32)
    return np.linalg.eigh(np.cov(values, rowvar=False))[1][:, -most:].astype(np.float32)
