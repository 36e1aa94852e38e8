"""Derived inputs: principal components, dense sums, and the summaries that a search found."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.learners.history.components import principal_axes
from deepinc.learners.history.scaling import Inputs, soft_clip
from deepinc.learners.history.summaries import Found, as_array, from_array
from deepinc.learners.protocol import State
from deepinc.learners.sparse.dense import Sums

MAX_COMPONENTS = 6  # each is a further input to every member, and to the search


@dataclass(frozen=True, eq=False)
class Derived:
    """Adds the derived columns to a panel's scaled inputs."""

    axes: Array | None = None  # (covariates, components)
    summaries: list[Found] = field(default_factory=list)
    centre: Array = field(default_factory=lambda: np.zeros(0, np.float32))
    spread: Array = field(default_factory=lambda: np.zeros(0, np.float32))
    sums: list[Sums] = field(default_factory=list)

    @classmethod
    def components_of(cls, covariates: Array) -> Derived:
        """Of the columns, (rows, any), the directions that stand well above their noise."""
        rows, width = covariates.shape
        if not 0 < width < rows:
            return cls()
        size, axes = principal_axes(covariates - covariates.mean(0, dtype=float))
        size /= rows - 1
        noise = np.median(size) * (1 + np.sqrt(width / rows)) ** 2
        kept = np.flatnonzero(size > max(2 * noise, 2))[:MAX_COMPONENTS]
        return cls((axes[:, kept] / np.sqrt(size[kept])).astype(np.float32)) if len(kept) else cls()

    def signals(self, inputs: Inputs) -> Array:
        """What summaries are made from: the arrivals, the components, and the baseline."""
        baseline = inputs.baseline[:, None].repeat(inputs.outcome.shape[1], axis=1)
        return np.concatenate([inputs.arrivals(), self._components(inputs), baseline], axis=-1)

    def with_summaries(self, summaries: list[Found], inputs: Inputs, rows: Array) -> Derived:
        """The same with these summaries, which are scaled on these rows."""
        values = _stacked(summaries, self.signals(inputs))[rows]
        steps = np.array([not np.isnan(summary.threshold) for summary in summaries])
        spread = np.where(steps, 0.5, np.maximum(values.std(0), 1e-3)).astype(np.float32)
        return replace(self, summaries=summaries, centre=values.mean(0), spread=spread)

    def __call__(self, inputs: Inputs) -> Inputs:
        columns = [self._components(inputs)]
        if self.summaries:
            values = _stacked(self.summaries, self.signals(inputs))
            columns.append(soft_clip((values - self.centre) / self.spread))
        return replace(inputs, derived=np.concatenate(columns, axis=-1, dtype=np.float32))

    def state(self) -> State:
        axes = {} if self.axes is None else {"axes": self.axes}
        return axes | {
            "sums": {str(k): sums.state() for k, sums in enumerate(self.sums)},
            "summaries": as_array(self.summaries),
            "centre": self.centre,
            "spread": self.spread,
        }

    @classmethod
    def from_state(cls, state: State | None) -> Derived:
        """Restore what `state` saved."""
        if state is None:
            return cls()
        sums = [
            Sums(int(s["form"]), s["coef"], s["centre"]) for s in state.get("sums", {}).values()
        ]
        summaries = from_array(state["summaries"])
        return cls(state.get("axes"), summaries, state["centre"], state["spread"], sums)

    def _components(self, inputs: Inputs) -> Array:
        principal = (
            inputs.covariates[..., :0] if self.axes is None else inputs.covariates @ self.axes
        )
        return np.concatenate([principal, *(sums(inputs) for sums in self.sums)], axis=-1)


def _stacked(summaries: list[Found], signals: Array) -> Array:
    return np.stack([summary.values(signals) for summary in summaries], axis=-1)
