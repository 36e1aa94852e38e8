"""Details of one horizon for the report: the share treated, the effects and their sensitivity."""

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
from deepinc.results.reported import Reported, references
from deepinc.results.sensitivity import response

_COLUMNS = ("estimate", "conf_low", "conf_high")


@dataclass(frozen=True, eq=False)
class Horizon:
    """One horizon of a fit, for the whole cohort and one rule."""

    whole: Record  # with all the rules
    rule: int
    grid: Grid  # a part of that rule's, with one horizon. It holds the reference delta

    @property
    def record(self) -> Record:
        """The record with this rule alone."""
        return self.whole.each_rule[self.rule]

    @cached_property
    def _horizon(self) -> int:
        """The horizon's position among the record's."""
        return int(np.searchsorted(self.record.grid.horizons, self.grid.horizons[0]))

    @cached_property
    def _rules(self) -> list[int]:
        """This rule, after the first rule if that is the reference."""
        return sorted({self.rule, 0} if self.whole.reference is None else {self.rule})

    @cached_property
    def _columns(self) -> Array:
        """The record's columns for these deltas, under each of `_rules`."""
        grid = self.record.grid
        return np.concatenate(
            [k * len(grid.deltas) + grid.positions(self.grid)[1] for k in self._rules]
        )

    def column(self, delta: float) -> int:
        """Return the position of a delta in `response`."""
        return len(self._columns) - len(self.grid.deltas) + self.grid.column(delta)

    @cached_property
    def _totals(self) -> Totals:
        return self.record.totals(self.record.sample[0])

    @cached_property
    def _decision_grid(self) -> Grid:
        """The steps at which treatment is chosen: the first alone, if nobody ever changes it."""
        return replace(self.grid, horizons=[0]) if all(self.record.panel.absorbing) else self.grid

    def _extended_to_everyone(self, values: Array) -> Array:
        """Extend influence values from the record's sample to all subjects.

        The sample's deviations are scaled up, so that the standard error remains the sample's.
        """
        (subjects, sample), n = self.record.sample, self.record.panel.n
        mean = np.average(values, axis=0, weights=sample.weights)
        extended = np.tile(mean, (n, 1, 1))
        extended[subjects] += (values - mean) * n / len(subjects)
        return extended

    def shares_by_step(self) -> Array:
        """Return the share treated, (T, D), at every step, whichever horizons were asked for."""
        panel, gates = self._totals.fit.panel, self._totals.fit.gates
        last_step = replace(self.grid, horizons=[panel.steps - 1]).regimes()[-1]
        return (
            share_treated(panel, last_step, gates, self._totals.carried(last_step))
            * panel.scale.unit
        )

    def shares(self) -> pd.DataFrame | None:
        """Return the mean treatment over the steps up to the horizon at which delta may act."""
        scale, shares = self.record.panel.scale, self._ratio_of_totals(totals.treated, totals.steps)
        return None if shares is None else shares.clip(*scale.amounts[[0, -1]]) * scale.unit

    def adherence(self) -> pd.DataFrame | None:
        """Return the share that follow the rule, of the decisions on which delta acts."""
        if self.record.panel.lots is not None:  # a lot has no one advice to follow
            return None
        shares = self._ratio_of_totals(totals.following, totals.advised)
        return None if shares is None else shares.clip(0, 1)

    def _ratio_of_totals(self, *counts: totals.Count) -> pd.DataFrame | None:
        """Estimate the ratio of two totals, with its interval by the delta method."""
        panel = self.record.panel
        with threadpool_limits(1):
            numerator, denominator = map(
                self._extended_to_everyone, self._totals.of(self._decision_grid, *counts)
            )
        numerator_mean, denominator_mean = (
            np.average(v, axis=0, weights=panel.weights) for v in (numerator, denominator)
        )
        if not (denominator_mean > 0).all():  # the window has not begun
            return None
        ratio = numerator_mean / denominator_mean
        influence = ratio + (numerator - ratio * denominator) / denominator_mean
        return self._table(self._pointwise(Sampling.of(panel, influence)))

    def dose_laws(self) -> Array:
        """Return the distribution of the dose, (doses, D), over the same steps as `shares`."""
        panel, gates = self._totals.fit.panel, self._totals.fit.gates
        grid = self._decision_grid.regimes()[-1]
        laws = np.zeros((len(panel.scale.values), len(grid.deltas)))
        for s, carried in enumerate(self._totals.carried(grid)):
            rows, counted = panel.present[:, s], in_window(grid.window, panel.steps)[s]
            weights = carried * grid.intervention.at(panel, gates, s).weight
            np.add.at(laws, panel.level[rows, s], panel.weights[rows, None] * weights * counted)
        return laws / np.maximum(laws.sum(0), 1e-300)

    def effects(self, scale: str) -> pd.DataFrame:
        """Return the contrasts of the reported estimates, on this scale."""
        whole, reported = self.whole, Reported.of(self.whole, self.whole.estimates)
        columns, horizon = self._columns[-len(self.grid.deltas) :], [self._horizon]

        def compared(sampling: Sampling) -> Sampling:
            estimate, root = sampling.estimate[:, horizon], sampling.root[:, :, horizon]
            at_horizon = replace(sampling, estimate=estimate, root=root)
            return contrast(at_horizon, references(whole, whole.reference), scale)

        intervals = self._pointwise(compared(reported.allowed[0])).around(
            compared(reported.samplings[0])
        )
        return self._table(on_scale(intervals, scale, whole.panel.kind), columns)

    @cached_property
    def response(self) -> Response:
        """How the differences respond to confounding, and then to informative dropout."""
        fitted, horizon, columns = self.whole.fitted, self._horizon, self._columns
        if fitted.slopes:
            slopes = [fitted.slopes[kind][:, horizon, columns] for kind in PARAMETERS]
        else:
            grids = [
                replace(self.grid, policy=self.whole.each_rule[k].grid.policy) for k in self._rules
            ]
            with threadpool_limits(1):
                by_rule = [*map(self._totals.slopes, grids)]
            joined = (
                np.concatenate([of_rule[kind] for of_rule in by_rule], axis=-1)
                for kind in PARAMETERS
            )
            slopes = [self._extended_to_everyone(values)[:, 0] for values in joined]
        terms = [fitted.influence[:, horizon, columns], *slopes]
        return response(self.whole, horizon, terms, slice(1), columns)

    def tipping(self, delta: float) -> dict[str, Array]:
        """Return, for each parameter alone, where the difference and its interval reach 0."""
        column = self.column(delta)
        return {
            k: self.response.tipping_points(j)[:, 0, column] for j, k in enumerate(PARAMETERS, 1)
        }

    def _pointwise(self, sampling: Sampling) -> Bands:
        return bands(sampling, self.record.settings.level, 1, 0)

    def _table(self, intervals: Bands, columns: Array | slice = slice(None)) -> pd.DataFrame:
        return pd.DataFrame(
            {name: getattr(intervals, name).ravel()[columns] for name in _COLUMNS}, self.grid.deltas
        )
