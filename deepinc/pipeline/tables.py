"""From cross-fitted influence values to the tables that users read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.contrasts import between_groups, constrained, contrast, on_scale
from deepinc.estimation.diagnostics import Diagnostics, share_treated
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import Bands, Sampling, bands
from deepinc.pipeline.crossfit import CrossFit
from deepinc.pipeline.design import members
from deepinc.settings import Settings

EVERYONE = "(all)"
_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")


@dataclass(frozen=True, eq=False)
class Findings:
    """The numbers that a run reports. They are saved as they are, so loading cannot change them."""

    estimates: pd.DataFrame
    contrasts: pd.DataFrame
    diagnostics: pd.DataFrame
    tests: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Tables:
    """Everyone has one band, and the subgroups share another."""

    panel: Panel
    grid: Grid
    settings: Settings
    fitted: CrossFit
    diagnostics: Diagnostics

    @cached_property
    def _parts(self) -> list[tuple[slice, Sampling]]:
        parts, replicates = [], self.fitted.replicates
        for groups in [slice(1), slice(1, None)][: 1 + bool(self.panel.group_labels)]:
            sampling = Sampling.of(self.panel, self.fitted.influence, members(self.panel)[groups])
            if self.settings.estimator == "gcomp":  # its spread is the bootstrap's alone
                sampling = replace(sampling, root=sampling.root[:0])
            estimate = np.where(self.diagnostics.estimable[groups], sampling.estimate, np.nan)
            parts.append(
                (groups, replace(sampling, estimate=estimate).widened(replicates[:, groups]))
            )
        return parts

    def _bands(self, sampling: Sampling) -> Bands:
        return bands(sampling, self.settings.level, self.settings.draws, self.settings.seed)

    @cached_property
    def _curves(self) -> list[tuple[Bands, Bands]]:
        """For each part, its bands as computed and as reported."""
        # A cell that is not reliable must not pull on one that is.
        precision = self.diagnostics.ess * np.where(self.diagnostics.reasons() == "", 1, 1e-3)
        found = [(self._bands(sampling), precision[groups]) for groups, sampling in self._parts]
        return [(raw, constrained(raw, self.panel.kind, weights)) for raw, weights in found]

    def _effects(self, against: float, scale: str) -> tuple[list[Sampling], Array]:
        """The contrasts of each part, and which of them are reliable."""
        if against not in self.grid.deltas:
            raise InputError(
                f"This result has no delta {against:g} to compare against. Add it with "
                f"result.estimate(against={against:g})."
            )
        position = int(np.searchsorted(self.grid.deltas, against))
        effects = [
            contrast(replace(sampling, estimate=shown.estimate), position, scale)
            for (_, sampling), (_, shown) in zip(self._parts, self._curves, strict=True)
        ]
        reliable = self.diagnostics.reasons() == ""
        defined = ~np.isnan(np.concatenate([effect.estimate for effect in effects]))
        return effects, reliable & reliable[..., [position]] & defined

    def contrasts(self, against: float, scale: str) -> tuple[pd.DataFrame, dict[str, float]]:
        """The table, and the p-values of the tests that rest on it."""
        effects, reliable = self._effects(against, scale)
        found = [self._bands(effect) for effect in effects]
        tests = {"no effect": found[0].all_zero(reliable[:1])}
        if len(effects) > 1:
            gaps = self._bands(between_groups(effects[1], reliable[1:]))
            tests["equal effects in subgroups"] = gaps.all_zero(reliable[1:])
        shown = [on_scale(part, scale, self.panel.kind) for part in found]
        p_value = np.concatenate([part.p_value for part in found])
        return self._frame(_stacked(shown) | self._flags(reliable) | {"p_value": p_value}), tests

    def report(self) -> Findings:
        reasons = self.diagnostics.reasons()
        contrasts, tests = self.contrasts(self.settings.against, self.settings.scale)
        tests["flat curve"] = self._curves[0][0].all_flat(reasons[:1] == "")
        return Findings(
            self._frame(
                _stacked([shown for _, shown in self._curves]) | self._flags(reasons == "")
            ),
            contrasts,
            self._frame(vars(self.diagnostics) | {"reliable": reasons == "", "reason": reasons}),
            pd.DataFrame({"hypothesis": list(tests), "p_value": list(tests.values())}),
        )

    def share_treated(self, deltas: list[float]) -> Array:
        """(T, deltas), whichever horizons were asked for."""
        grid = Grid(np.array([self.panel.steps - 1]), np.array(deltas), self.grid.window)
        return share_treated(
            self.panel, grid, self.fitted.gates()[0].prepared(self.panel, self.settings.floor)
        )

    def _flags(self, reliable: Array) -> dict[str, Array]:
        return {"ess": self.diagnostics.ess, "reliable": reliable}

    def _frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        groups = [EVERYONE, *self.panel.group_labels]
        group, horizon, delta = np.indices(self.diagnostics.ess.shape).reshape(3, -1)
        keys = {
            "time": [self.panel.times[t] for t in self.grid.horizons[horizon]],
            "delta": self.grid.deltas[delta],
        }
        labels = {"group": [groups[g] for g in group]} if len(groups) > 1 else {}
        return pd.DataFrame(labels | keys | {name: v.ravel() for name, v in columns.items()})


def asked(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Without delta = 1 and the contrasts' reference, unless the user listed them."""
    return table[table["delta"].isin(settings.deltas)].reset_index(drop=True)


def _stacked(parts: list[Bands]) -> dict[str, Array]:
    return {name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS}
