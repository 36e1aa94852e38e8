"""One horizon in depth: the share treated under each delta, the risks, and the sensitivity."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from deepinc.data.arrays import Array
from deepinc.estimation.contrasts import contrast, on_scale
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import Bands, bands
from deepinc.estimation.policies.intervention import in_window
from deepinc.estimation.sampling import Sampling
from deepinc.estimation.sensitivity import PARAMETERS, totals
from deepinc.estimation.sensitivity.tipping import Response
from deepinc.estimation.sensitivity.totals import Totals
from deepinc.estimation.weights import share_treated
from deepinc.results.record import Record
from deepinc.results.sensitivity import response
from deepinc.results.tables import Reported, references

LIMITS = ("estimate", "conf_low", "conf_high")


@dataclass(frozen=True, eq=False)
class Horizon:
    """For everyone, and one rule. `grid` is a part of that rule's, with one horizon."""

    whole: Record
    rule: int
    grid: Grid  # it holds the reference delta

    @property
    def record(self) -> Record:
        return self.whole.each_rule[self.rule]

    @cached_property
    def _horizon(self) -> int:
        """Its position among the record's."""
        return int(np.searchsorted(self.record.grid.horizons, self.grid.horizons[0]))

    @cached_property
    def _rules(self) -> list[int]:
        """Its own, after the first if that is the reference."""
        return sorted({self.rule, 0} if self.whole.reference is None else {self.rule})

    @cached_property
    def _columns(self) -> Array:
        """Those of its deltas under each of these rules, among all of the record's."""
        grid = self.record.grid
        return np.concatenate(
            [k * len(grid.deltas) + grid.positions(self.grid)[1] for k in self._rules]
        )

    def column(self, delta: float) -> int:
        """The position of one of its deltas in `response`."""
        return len(self._columns) - len(self.grid.deltas) + self.grid.column(delta)

    @cached_property
    def _totals(self) -> Totals:
        return self.record.totals(self.record.sample[0])

    @cached_property
    def _choosing(self) -> Grid:
        """The steps at which treatment is chosen: the first alone, if nobody ever changes it."""
        return replace(self.grid, horizons=[0]) if all(self.record.panel.absorbing) else self.grid

    def _for_everyone(self, values: Array) -> Array:
        """From influence values on the record's sample, whose deviations stand for everyone's."""
        (some, sample), n = self.record.sample, self.record.panel.n
        mean = np.average(values, axis=0, weights=sample.weights)
        found = np.tile(mean, (n, 1, 1))
        found[some] += (values - mean) * n / len(some)
        return found

    def shares_by_step(self) -> Array:
        """(T, D): the share treated at every step, whichever horizons were asked for."""
        panel, gates = self._totals.fit.panel, self._totals.fit.gates
        whole = replace(self.grid, horizons=[panel.steps - 1]).regimes()[-1]
        return share_treated(panel, whole, gates, self._totals.carried(whole)) * panel.scale.unit

    def shares(self) -> pd.DataFrame | None:
        """Of all steps up to the horizon at which delta may act, the mean treatment."""
        scale, found = self.record.panel.scale, self._ratio(totals.treated, totals.steps)
        return None if found is None else found.clip(*scale.amounts[[0, -1]]) * scale.unit

    def adherence(self) -> pd.DataFrame | None:
        """Of the decisions on which delta acts, the share that follow the rule."""
        if self.record.panel.lots is not None:  # a lot has no one advice to follow
            return None
        found = self._ratio(totals.following, totals.advised)
        return None if found is None else found.clip(0, 1)

    def _ratio(self, *counts: totals.Count) -> pd.DataFrame | None:
        panel = self.record.panel
        with threadpool_limits(1):
            treated, steps = map(self._for_everyone, self._totals.of(self._choosing, *counts))
        top, bottom = (np.average(v, axis=0, weights=panel.weights) for v in (treated, steps))
        if not (bottom > 0).all():  # the window has not begun
            return None
        ratio = top / bottom
        found = self._pointwise(Sampling.of(panel, ratio + (treated - ratio * steps) / bottom))
        return self._table(found)

    def dose_laws(self) -> Array:
        """(doses, D): their shares under each delta, over the same steps."""
        panel, gates = self._totals.fit.panel, self._totals.fit.gates
        grid = self._choosing.regimes()[-1]
        laws = np.zeros((len(panel.scale.values), len(grid.deltas)))
        for s, carried in enumerate(self._totals.carried(grid)):
            rows, counted = panel.present[:, s], in_window(grid.window, panel.steps)[s]
            weights = carried * grid.intervention.at(panel, gates, s).weight
            np.add.at(laws, panel.level[rows, s], panel.weights[rows, None] * weights * counted)
        return laws / np.maximum(laws.sum(0), 1e-300)

    def effects(self, scale: str) -> pd.DataFrame:
        """The contrasts on a scale, of the estimates as they are reported."""
        whole, shown = self.whole, Reported.of(self.whole, self.whole.estimates)
        own, horizon = self._columns[-len(self.grid.deltas) :], [self._horizon]

        def compared(sampling: Sampling) -> Sampling:
            estimate, root = sampling.estimate[:, horizon], sampling.root[:, :, horizon]
            here = replace(sampling, estimate=estimate, root=root)
            return contrast(here, references(whole, whole.reference), scale)

        found = self._pointwise(compared(shown.allowed[0])).around(compared(shown.samplings[0]))
        return self._table(on_scale(found, scale, whole.panel.kind), own)

    @cached_property
    def response(self) -> Response:
        """Of the differences, to confounding and then to dropout."""
        fitted, horizon, columns = self.whole.fitted, self._horizon, self._columns
        if fitted.slopes:
            slopes = [fitted.slopes[kind][:, horizon, columns] for kind in PARAMETERS]
        else:
            grids = [
                replace(self.grid, policy=self.whole.each_rule[k].grid.policy) for k in self._rules
            ]
            with threadpool_limits(1):
                each = [*map(self._totals.slopes, grids)]
            joined = (np.concatenate([one[kind] for one in each], axis=-1) for kind in PARAMETERS)
            slopes = [self._for_everyone(values)[:, 0] for values in joined]
        terms = [fitted.influence[:, horizon, columns], *slopes]
        return response(self.whole, horizon, terms, slice(1), columns)

    def tipping(self, delta: float) -> dict[str, Array]:
        """For each kind alone, where the difference reaches 0, and where its interval does."""
        column = self.column(delta)
        return {
            k: self.response.tipping_points(j)[:, 0, column] for j, k in enumerate(PARAMETERS, 1)
        }

    def _pointwise(self, sampling: Sampling) -> Bands:
        return bands(sampling, self.record.settings.level, 1, 0)

    def _table(self, found: Bands, columns: Array | slice = slice(None)) -> pd.DataFrame:
        return pd.DataFrame(
            {name: getattr(found, name).ravel()[columns] for name in LIMITS}, self.grid.deltas
        )
