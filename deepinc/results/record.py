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
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import Sampling, subgroup_members
from deepinc.estimation.reliability import estimable
from deepinc.settings import Settings
from deepinc.version import __version__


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

    @cached_property
    def samplings(self) -> list[tuple[slice, Sampling]]:
        """Everyone has one band, and the subgroups share another."""
        parts, members = [], subgroup_members(self.panel)
        for groups in [slice(1), slice(1, None)][: 1 + bool(self.panel.group_labels)]:
            sampling = Sampling.of(self.panel, self.fitted.influence, members[groups])
            if self.settings.chosen_estimator.bootstrapped:
                sampling = replace(sampling, root=sampling.root[:0])
            estimate = np.where(estimable(self.weights)[groups], sampling.estimate, np.nan)
            sampling = replace(sampling, estimate=estimate)
            parts.append((groups, sampling.widened(self.fitted.replicates[:, groups])))
        return parts
