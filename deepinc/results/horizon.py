"""One horizon in depth: the share treated under each delta, the risks, and the sensitivity."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from threadpoolctl import threadpool_limits

from deepinc.crossfit.side import SideQuestions
from deepinc.data.arrays import Array
from deepinc.estimation.contrasts import contrast, on_scale
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import Bands, bands
from deepinc.estimation.intervention import in_window
from deepinc.estimation.sampling import Sampling
from deepinc.estimation.weights import share_treated
from deepinc.results.record import Record
from deepinc.results.sensitivity import KINDS, as_slopes, side_questions, tipped

LIMITS = ("estimate", "conf_low", "conf_high")


@dataclass(frozen=True, eq=False)
class Horizon:
    """For everyone. `grid` is a part of the record's, with one horizon and its reference delta."""

    record: Record
    grid: Grid

    @cached_property
    def _questions(self) -> SideQuestions:
        return side_questions(self.record, self.record.sample[0])

    @cached_property
    def _choosing(self) -> Grid:
        """The steps at which treatment is chosen: the first alone, if nobody ever changes it."""
        return replace(self.grid, horizons=[0]) if all(self.record.panel.absorbing) else self.grid

    @cached_property
    def _side(self) -> dict[str, Array]:
        """Worked out on the record's sample, whose deviations then stand for everyone's."""
        (some, sample), n = self.record.sample, self.record.panel.n
        with threadpool_limits(1):
            found = self._questions.influence(self.grid, ("treated", "steps", "added", "lost"))
            if self._choosing is not self.grid:
                found |= self._questions.influence(self._choosing, ("treated", "steps"))
        for kind, values in found.items():
            mean = np.average(values, axis=0, weights=sample.weights)
            found[kind] = np.tile(mean, (n, 1, 1))
            found[kind][some] += (values - mean) * n / len(some)
        return found

    def shares_by_step(self) -> Array:
        """(T, D): the share treated at every step, whichever horizons were asked for."""
        questions = self._questions
        whole = replace(self.grid, horizons=[questions.panel.steps - 1]).regimes()[-1]
        shares = share_treated(questions.panel, whole, questions.gates, questions.carried(whole))
        return shares * (questions.panel.doses.unit if questions.panel.doses else 1)

    def shares(self) -> pd.DataFrame | None:
        """Of all steps up to the horizon at which delta may act, the mean treatment."""
        panel, treated, steps = self.record.panel, self._side["treated"], self._side["steps"]
        top, bottom = (np.average(v, axis=0, weights=panel.weights) for v in (treated, steps))
        if not (bottom > 0).all():  # the window has not begun
            return None
        ratio = top / bottom
        found = self._pointwise(Sampling.of(panel, ratio + (treated - ratio * steps) / bottom))
        if panel.doses is None:
            return self._table(found).clip(0, 1)
        return self._table(found).clip(*panel.doses.amounts[[0, -1]]) * panel.doses.unit

    def dose_laws(self) -> Array:
        """(doses, D): their shares under each delta, over the same steps."""
        panel, gates = self._questions.panel, self._questions.gates
        grid = self._choosing.regimes()[-1]
        scale, dose = panel.dosing
        laws = np.zeros((len(scale.values), len(grid.deltas)))
        for s, carried in enumerate(self._questions.carried(grid)):
            rows, counted = panel.present[:, s], in_window(grid.window, panel.steps)[s]
            weights = (
                panel.weights[rows, None] * carried * grid.intervention.at(panel, gates, s).weight
            )
            np.add.at(laws, dose[rows, s], weights * counted)
        return laws / np.maximum(laws.sum(0), 1e-300)

    def effects(self, scale: str) -> pd.DataFrame:
        """The contrasts on a scale, of the estimates as they are reported."""
        record, (rows, columns) = self.record, self.record.grid.positions(self.grid)
        sampling = record.samplings[0][1]
        shown = record.estimates["estimate"].to_numpy().reshape(record.weights.ess.shape)
        part = replace(
            sampling, estimate=shown[:1, rows, columns], root=sampling.root[..., rows, columns]
        )
        found = self._pointwise(contrast(part, self._against, scale))
        return self._table(on_scale(found, scale, record.panel.kind))

    @cached_property
    def _influence(self) -> Array:
        return self.record.fitted.influence[:, *self.record.grid.positions(self.grid)]

    @cached_property
    def _slopes(self) -> dict[str, Array]:
        kept, cells = self.record.fitted.slopes, self.record.grid.positions(self.grid)
        return {kind: slope[:, *cells] for kind, slope in kept.items()} or as_slopes(self._side)

    def tipping(self, delta: float) -> dict[str, Array]:
        """For each kind alone, where the difference reaches 0, and where its interval does."""
        column = np.searchsorted(self.grid.deltas, delta)
        return {
            kind: tipped(self.record, self.grid, self._influence, slope)[:, 0, 0, column]
            for kind, slope in self._slopes.items()
        }

    def surface(self, delta: float, confounding: Array, dropout: Array) -> tuple[Array, Array]:
        """At each pair of gammas, the difference, and how far its interval is from holding 0."""
        parts = np.hstack([self._influence, *(self._slopes[kind] for kind in KINDS)])
        column = np.searchsorted(self.grid.deltas, delta)
        joint = Sampling.of(self.record.panel, parts[..., [column]] - parts[..., [self._against]])
        gammas = np.stack([np.ones_like(dropout), confounding, dropout], axis=-1)
        root, effect = joint.root[:, 0, :, 0], gammas @ joint.estimate[0, :, 0]
        replicates = self.record.fitted.replicates[:, 0, *self.record.grid.positions(self.grid)]
        variance = ((gammas @ (root.T @ root)) * gammas).sum(-1).clip(min=0)
        variance += (replicates[:, 0, column] - replicates[:, 0, self._against]).var()
        critical = stdtrit(joint.df, (1 + self.record.settings.level) / 2)
        return effect, np.abs(effect) - critical * np.sqrt(variance)

    @property
    def _against(self) -> int:
        return int(np.searchsorted(self.grid.deltas, self.record.settings.against))

    def _pointwise(self, sampling: Sampling) -> Bands:
        return bands(sampling, self.record.settings.level, 1, 0)

    def _table(self, found: Bands) -> pd.DataFrame:
        return pd.DataFrame(
            {name: getattr(found, name).ravel() for name in LIMITS}, self.grid.deltas
        )
