"""The result of a fit."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.data.layout import Layout
from deepinc.data.study import Study
from deepinc.errors import InputError, require_choice, suggest
from deepinc.estimation.contrasts import SCALES
from deepinc.pipeline.cautions import cautions
from deepinc.pipeline.design import require_scale
from deepinc.pipeline.fold import NoStore
from deepinc.pipeline.scores import head_scores
from deepinc.pipeline.tables import Findings, Tables, asked
from deepinc.settings import Settings, read_delta

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What can change without training again.
RENEWABLE = ("deltas", "horizons", "level", "draws", "against", "scale", "cap", "floor")


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the table came from, for the report and the command that repeats the run."""

    layout: Layout
    source: dict[str, Any] = field(default_factory=dict)  # path, dataset or scenario; and credit
    truth: Array | None = None  # (T, D) for a simulated study, at the deltas of the grid


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Effect curves with their bands. Made by `fit` and `load`."""

    _study: Study
    _settings: Settings
    _origin: Origin
    _tables: Tables
    _findings: Findings

    def tidy(self) -> pd.DataFrame:
        """A row for each time and delta: the estimate, its pointwise interval and uniform band."""
        return self._asked(self._findings.estimates)

    def contrast(self, against: float | None = None, scale: str | None = None) -> pd.DataFrame:
        """Each delta against another (1, unless the fit said otherwise), with a band of its own.

        `scale` is "difference", "ratio" or "odds_ratio". `p_value` is pointwise; see `tests`.
        """
        settings = self._settings
        against = settings.against if against is None else read_delta(against)
        scale = settings.scale if scale is None else scale
        if (against, scale) == (settings.against, settings.scale):
            return self._asked(self._findings.contrasts)
        require_choice("scale", scale, SCALES)
        require_scale(scale, self._study.panel)
        return self._asked(self._tables.contrasts(against, scale)[0])

    def tests(self) -> pd.DataFrame:
        """p-values over all reliable cells at once: no effect, a flat curve, equal subgroups."""
        return self._findings.tests.copy()

    def diagnostics(self) -> pd.DataFrame:
        """For each row of `tidy`, the weights behind it and the reason if it is not reliable."""
        return self._asked(self._findings.diagnostics)

    def counts(self) -> pd.DataFrame:
        """Who was present, treated and lost at each step."""
        return self._study.counts()

    def scores(self) -> pd.DataFrame:
        """Each head's out-of-fold loss, and its skill against a constant."""
        return self._scores.copy()

    @property
    def loss(self) -> float:
        """The sum of the heads' out-of-fold losses: choose between learners by this."""
        return float(self._scores["loss"].sum()) if len(self._scores) else np.nan

    @property
    def warnings(self) -> list[str]:
        found = cautions(self._study.panel, self._findings, self._settings, self._scores)
        return [*self._study.audit.warnings, *found]

    def summary(self) -> str:
        """The finding in a sentence, a short table, the tests and any warnings."""
        from deepinc.report.text import summary

        return summary(self._view())

    def plot(self, kind: str = "curve", time: Label | None = None, ax: Axes | None = None) -> Axes:
        """Draw the "curve" or the "contrast" at one time, or the effect over "time"."""
        from deepinc.report.curves import plot

        return plot(self._view(), kind, time, ax)

    def estimate(self, *, jobs: int = 1, encoder: Any = None, **changes: Any) -> Result:
        """A new result for other deltas, horizons or levels, from the networks already trained.

        A loaded run with an encoder of your own needs that `encoder` again.
        """
        from deepinc.analysis import analyse

        if fixed := [name for name in changes if name not in RENEWABLE]:
            raise InputError(
                f"{fixed[0]} cannot change without a new fit. {suggest(fixed[0], RENEWABLE)}"
            )
        settings = replace(self._settings, **changes).with_encoder(encoder)
        origin = replace(self._origin, truth=None)
        return analyse(self._study, settings, origin, jobs, NoStore(), self._tables.fitted.states)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the run folder. One that holds another run is refused."""
        from deepinc.runs.outputs import write_run

        return write_run(self._view(), Path(folder))

    def __repr__(self) -> str:
        return self.summary()

    @cached_property
    def _scores(self) -> pd.DataFrame:
        return head_scores(self._study.panel, self._tables.fitted.predictions)

    def _asked(self, table: pd.DataFrame) -> pd.DataFrame:
        return asked(table, self._settings)

    def _view(self) -> View:
        return View(
            self._study,
            self._settings,
            self._origin,
            self._tables,
            self._findings,
            self.warnings,
            self._scores,
        )


@dataclass(frozen=True, eq=False)
class View:
    """A result's parts, for the code that writes and draws it. Not a public interface."""

    study: Study
    settings: Settings
    origin: Origin
    tables: Tables
    findings: Findings
    warnings: list[str]
    scores: pd.DataFrame
