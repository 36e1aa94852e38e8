"""The record of a finished fit."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.crossfit.run import CrossFit
from deepinc.data.arrays import Array
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.errors import InputError
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.grid import Grid
from deepinc.estimation.reliability import estimable
from deepinc.estimation.sampling import Sampling, subgroup_members
from deepinc.settings import Settings
from deepinc.version import __version__

_SAMPLE_CELLS = 10_000_000


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the table came from, for the report and the command that repeats the run."""

    layout: Layout
    source: dict[str, Any] = field(default_factory=dict)  # path, dataset or scenario; and credit
    truth: Array | None = None  # (T, D) for a simulated study, at the deltas of the grid
    release: str = __version__  # that computed the numbers, whichever saves them

    @classmethod
    def of(cls, table: object, layout: Layout) -> Origin:
        """The path is made absolute, so that the run can be repeated from any folder."""
        if isinstance(table, str | os.PathLike):
            return cls(layout, {"path": str(Path(table).expanduser().absolute())})
        return cls(layout)


@dataclass(frozen=True, eq=False)
class Record:
    study: Study
    settings: Settings
    origin: Origin
    grid: Grid
    fitted: CrossFit
    weights: Diagnostics
    # What the run reports. It is saved as it stands, so that loading cannot change it. The first
    # three have rows for delta = 1 and the contrasts' reference, asked for or not.
    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)
    contrasts: pd.DataFrame = field(default_factory=pd.DataFrame)
    diagnostics: pd.DataFrame = field(default_factory=pd.DataFrame)
    tests: pd.DataFrame = field(default_factory=pd.DataFrame)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    cautions: tuple[str, ...] = ()
    ladder: pd.DataFrame | None = None  # with memory: the last horizon under other memories
    # After imputation, these stand for `samplings`, and `study` and `fitted` are the first table's.
    pooled: tuple[Sampling, ...] = ()

    @property
    def panel(self) -> Panel:
        return self.study.panel

    @property
    def warnings(self) -> list[str]:
        """Those about the table, and then those about the fit."""
        return [*self.study.audit.warnings, *self.cautions]

    def asked(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the deltas that the user listed."""
        return table[table["delta"].isin(self.settings.deltas)].reset_index(drop=True)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows asked for, with the assumption of a sensitivity analysis beside each."""
        assumed = {kind: getattr(self.settings, kind) for kind in ("confounding", "dropout")}
        return self.asked(table).assign(**assumed if self.settings.shifted else {})

    def require_single(self, what: str) -> None:
        if self.pooled:
            raise InputError(
                f"{what} needs the fit of one table, and this result pools several. Ask it of each "
                "fit; any results that it gives can be pooled."
            )

    @cached_property
    def sample(self) -> tuple[Array, Panel]:
        """Enough subjects for a figure or a rough check, and their panel: all, in most studies."""
        panel = self.panel
        most = max(_SAMPLE_CELLS // (panel.steps * (panel.covariates.shape[2] + 10)), 2000)
        if panel.n <= most:
            return np.arange(panel.n), panel
        some = np.sort(np.random.default_rng(0).choice(panel.n, most, replace=False))
        return some, panel.take(some)

    @property
    def banded_groups(self) -> list[slice]:
        """Everyone has one band, and the subgroups share another."""
        return [slice(1), slice(1, None)][: 1 + bool(self.panel.group_labels)]

    @cached_property
    def samplings(self) -> list[tuple[slice, Sampling]]:
        if self.pooled:
            return list(zip(self.banded_groups, self.pooled, strict=True))
        parts, members, influence = [], subgroup_members(self.panel), self.fitted.influence
        for kind, slope in self.fitted.slopes.items():
            if gamma := getattr(self.settings, kind):
                influence = influence + gamma * slope
        for groups in self.banded_groups:
            sampling = Sampling.of(self.panel, influence, members[groups])
            if self.settings.chosen_estimator.bootstrapped:
                sampling = replace(sampling, root=sampling.root[:0])
            estimate = np.where(estimable(self.weights)[groups], sampling.estimate, np.nan)
            sampling = replace(sampling, estimate=estimate)
            parts.append((groups, sampling.widened(self.fitted.replicates[:, groups])))
        return parts
