"""The record of a finished fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from deepinc.crossfit.run import CrossFit
from deepinc.data.arrays import Array
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.errors import InputError
from deepinc.estimation.allowance import Allowance
from deepinc.estimation.controls import Controls
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.grid import Grid
from deepinc.estimation.reliability import estimable, first_failed
from deepinc.estimation.sampling import Sampling
from deepinc.estimation.sensitivity import PARAMETERS
from deepinc.estimation.sensitivity.totals import Totals
from deepinc.findings import Finding, Review
from deepinc.learners.history.recent import random_parts
from deepinc.learners.regression.ridge import plainly_fitted
from deepinc.settings import Settings
from deepinc.version import __version__

CONTROLS = "negative_controls"  # the key of the finding that they show a bias
# `Record.sample` has about this many values, to bound the report's time and memory.
_SAMPLE_CELLS = 10_000_000
MIN_SAMPLE_SUBJECTS = 2000  # however wide or long the study is


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the table came from, for the report and the command that repeats the run."""

    layout: Layout
    source: dict[str, Any] = field(default_factory=dict)  # path, dataset or scenario; and credit
    truth: Array | None = None  # (T, D) for a simulated study, at the deltas of the grid
    release: str = __version__  # that computed the numbers, whichever saves them
    code: str = ""  # the digest of the user's own code, and of the weights that it started from

    @classmethod
    def of(cls, table: object, layout: Layout) -> Origin:
        """Note a table's origin. A path is made absolute, so the run repeats from any folder."""
        layout = layout.without_data()
        if isinstance(table, str | os.PathLike):
            return cls(layout, {"path": str(Path(table).expanduser().absolute())})
        return cls(layout)


@dataclass(frozen=True, eq=False)
class Record:
    """All that is known of a finished fit. `Result`, the report and the run folder read it."""

    study: Study
    settings: Settings
    origin: Origin
    grid: Grid
    fitted: CrossFit
    cells: Diagnostics
    # What the run reports. It is saved as it stands, so that loading cannot change it. The first
    # three have rows for delta = 1 and the contrasts' reference, asked for or not.
    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)
    contrasts: pd.DataFrame = field(default_factory=pd.DataFrame)
    diagnostics: pd.DataFrame = field(default_factory=pd.DataFrame)
    tests: pd.DataFrame = field(default_factory=pd.DataFrame)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    review: Review = field(default_factory=Review)  # of the question and the fit
    failures: dict[str, Array] = field(default_factory=dict)  # the cells that fail each check made
    other_memories: pd.DataFrame | None = None  # the last horizon under each
    # After imputation, these stand for `samplings`, and `study` and `fitted` are the first table's.
    pooled: tuple[Sampling, ...] = ()
    # With several outcomes, all of the above is for the first.
    further: tuple[Record, ...] = ()
    controls: Controls | None = None

    @property
    def panel(self) -> Panel:
        return self.study.panel

    # Several outcomes or rules

    @property
    def outcome(self) -> str:
        """The name of the outcome's column."""
        return self.study.audit.name("outcome")

    @cached_property
    def each_outcome(self) -> list[Record]:
        """The record of each outcome alone."""
        return [replace(self, further=()), *self.further] if self.further else [self]

    def map_outcomes(self, change: Callable[[Record], Record]) -> Record:
        """Return the record with one change made for each of its outcomes."""
        first, *further = map(change, self.each_outcome)
        return replace(first, further=tuple(further))

    def by_outcome(
        self, table: Callable[[Record], pd.DataFrame], key: str = "outcome"
    ) -> pd.DataFrame:
        """Stack each outcome's table. With several, or with controls, a column names them."""
        if self.study.shared is None:
            return table(self)
        tables = {record.outcome: table(record) for record in self.each_outcome}
        return pd.concat(tables, names=[key]).reset_index(0).reset_index(drop=True)

    @cached_property
    def each_rule(self) -> list[Record]:
        """The record as it would be with each of several rules alone."""
        return [self._of_rule(k) for k in range(len(self.grid.rules))] or [self]

    def _of_rule(self, k: int) -> Record:
        """Return the record with the columns, and the tables' rows, of rule k alone."""
        name, fitted, count = self.grid.rules[k], self.fitted, len(self.grid.rules)
        toward = self.settings.toward

        def of_rule(values: Any) -> Any:
            if isinstance(values, pd.DataFrame):
                return values[values["rule"] == name].drop(columns="rule").reset_index(drop=True)
            if isinstance(values, dict):
                return {key: of_rule(value) for key, value in values.items()}
            return None if values is None else np.split(values, count, axis=-1)[k]

        arrays = ("influence", "replicates", "slopes", "other_memories")
        tables = ("estimates", "contrasts", "diagnostics", "other_memories", "failures")
        return replace(
            self,
            settings=replace(self.settings, toward=toward and {name: toward[name]}),
            further=(),
            grid=self.grid.each_rule()[k],
            fitted=replace(fitted, **{key: of_rule(getattr(fitted, key)) for key in arrays}),
            cells=Diagnostics(**of_rule(self.cells.by_name())),
            pooled=tuple(
                replace(p, estimate=of_rule(p.estimate), root=of_rule(p.root)) for p in self.pooled
            ),
            **{key: of_rule(getattr(self, key)) for key in tables},
        )

    # Findings, and the cells that fail

    @property
    def findings(self) -> list[Finding]:
        """The findings about the table and then the fit, each with the cells that it rules out.

        A bias that the controls show comes first. Cells are rows of the table of all outcomes.
        """
        ruled_out: dict[Finding, list[int]] = {}
        first_row = 0
        for record in self.each_outcome:
            of_fit = [self._naming_outcome(finding, record) for finding in record.review.findings]
            for finding in (*self.study.audit.findings, *of_fit):
                rows = [first_row + row for row in record._rows_failing(finding.key)]
                ruled_out.setdefault(finding, []).extend(rows)
            if len(record.estimates):
                first_row += len(record.asked(record.estimates))
        findings = [replace(finding, cells=tuple(rows)) for finding, rows in ruled_out.items()]
        return sorted(findings, key=lambda finding: finding.key != CONTROLS)

    @property
    def fit_findings(self) -> list[Finding]:
        """The findings that could not be made before the fit."""
        known = self.study.audit.findings
        return [finding for finding in self.findings if replace(finding, cells=()) not in known]

    @property
    def warnings(self) -> list[str]:
        """The text and the remedy of each finding."""
        return [finding.message for finding in self.findings]

    def _naming_outcome(self, finding: Finding, record: Record) -> Finding:
        """Start a finding with the name of its record's outcome, unless it holds for them all."""
        common = all(finding in other.review.findings for other in self.each_outcome)
        if common or "controls" in finding.key:
            return finding
        return replace(finding, text=f"For {record.outcome!r}: {finding.text}")

    def _rows_failing(self, key: str) -> list[int]:
        """Return the rows of this outcome's table of estimates that fail a check."""
        if key not in self.failures:
            return []
        asked = np.isin(self.grid.columns, self.settings.deltas)
        return np.flatnonzero(self.failures[key][..., asked]).tolist()

    @cached_property
    def failed(self) -> Array:
        """The key of the first check that each cell fails, or "" if it is reliable."""
        return first_failed(self.failures)

    @property
    def diagnostics_with_failures(self) -> pd.DataFrame:
        """The diagnostics, with each cell's position and the key of the check that it failed."""
        return self.diagnostics.assign(failed=self.failed.ravel(), cell=range(self.failed.size))

    # The rows that users see

    @property
    def reference(self) -> float | None:
        """The delta that the others are set against; or None if each arm is against the first."""
        return None if self.settings.arms else self.settings.against

    def asked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of the deltas that the user listed."""
        return table[table["delta"].isin(self.settings.deltas)].reset_index(drop=True)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows asked for, with what a sensitivity analysis assumes beside each."""
        if not self.settings.sensitivity:
            return self.asked(table)
        assumed = {kind: getattr(self.settings, kind) for kind in PARAMETERS}
        return self.asked(table).assign(**assumed)

    def shown(self, contrasts: pd.DataFrame) -> pd.DataFrame:
        """Return the rows to report, of a table of contrasts against `reference`."""
        return self.labelled(self.without_first_arm(contrasts))

    def without_first_arm(self, contrasts: pd.DataFrame) -> pd.DataFrame:
        """Drop the rows of the first arm, which is the reference and so has no contrasts."""
        if self.reference is None and "rule" in contrasts:
            return contrasts[contrasts["rule"] != self.settings.rule_names[0]]
        return contrasts

    # Estimates and their uncertainty

    @property
    def band_level(self) -> float:
        """The level of each outcome's band, so that all hold together (Sidak, 1967)."""
        endpoints = (self.study.shared or self.study).panel.endpoints
        count = max(sum(not endpoint.control for endpoint in endpoints), 1)
        return min(self.settings.level ** (1 / count), max(self.settings.level, 0.9999))

    @property
    def banded_groups(self) -> list[slice]:
        """The sets of groups that share a band: everyone, and then any subgroups."""
        everyone, subgroups = slice(1), slice(1, None)
        return [everyone, subgroups] if self.panel.group_labels else [everyone]

    def sampling(self, influence: Array, groups: slice) -> Sampling:
        """Return the estimates and covariance of one of `banded_groups`, from influence values."""
        if groups.start:
            return Sampling.of_subgroups(self.panel, influence)
        return Sampling.of(self.panel, influence)

    @cached_property
    def samplings(self) -> list[tuple[slice, Sampling]]:
        """Each of `banded_groups`, with its estimates and their covariance."""
        influence = self.fitted.influence
        for kind, slope in self.fitted.slopes.items():
            if gamma := getattr(self.settings, kind):
                influence = influence + gamma * slope
        return self._samplings_of(influence)

    def _samplings_of(self, influence: Array) -> list[tuple[slice, Sampling]]:
        if self.pooled:
            return list(zip(self.banded_groups, self.pooled, strict=True))
        samplings = []
        for groups in self.banded_groups:
            sampling = self.sampling(influence, groups)
            if self.settings.chosen_estimator.bootstrapped:
                sampling = replace(sampling, root=sampling.root[:0])
            estimate = np.where(estimable(self.cells)[groups], sampling.estimate, np.nan)
            sampling = replace(sampling, estimate=estimate)
            samplings.append((groups, sampling.widened(self.fitted.replicates[:, groups])))
        return samplings

    @cached_property
    def allowances(self) -> list[Allowance]:
        """What each of `samplings` allows for. A sensitivity analysis keeps the plain fit's."""
        bias, ess = self.cells.bias, self.cells.ess
        if bias is None:  # a run of format 1 to 3 keeps the intervals that it was saved with
            return [Allowance.none(ess[groups].shape) for groups in self.banded_groups]
        plain = self.samplings
        if self.settings.sensitivity:
            plain = self._samplings_of(self.fitted.influence)
        probability = self.panel.kind != "continuous"
        return [
            Allowance.of(sampling, bias[groups], ess[groups], probability)
            for groups, sampling in plain
        ]

    def allowed(self, samplings: list[Sampling]) -> list[Sampling]:
        """Add all that intervals allow for to these samplings, one for each of `banded_groups`."""
        return [allow(sampling) for allow, sampling in zip(self.allowances, samplings, strict=True)]

    # Further questions about the same fit

    def require_single(self, what: str) -> None:
        """Refuse a pooled result. `what` names the request, for the error."""
        if self.pooled:
            raise InputError(
                f"{what} needs the fit of one table, and this result pools several. Ask it of each "
                "fit; any results that it gives can be pooled."
            )

    def require_sensitivity(self) -> None:
        """Refuse a result that can have no sensitivity analysis."""
        self.settings.chosen_estimator.require_sensitivity()
        self.require_single("A sensitivity analysis")

    @cached_property
    def sample(self) -> tuple[Array, Panel]:
        """Enough subjects for a figure or a rough check, and their panel: all, in most studies."""
        panel = self.panel
        size = max(
            _SAMPLE_CELLS // (panel.steps * (panel.covariates.shape[2] + 10)), MIN_SAMPLE_SUBJECTS
        )
        if panel.n <= size:
            return np.arange(panel.n), panel
        subjects = np.sort(np.random.default_rng(0).choice(panel.n, size, replace=False))
        return subjects, panel.take(subjects)

    def totals(self, subjects: Array) -> Totals:
        """Return a `Totals` for some subjects, which answers questions without any training."""
        panel, bounds = self.panel.take(subjects), self.settings.bounds(self.panel)
        gates = self.fitted.mean_gates(subjects).prepared(panel, bounds.floor)
        return Totals(plainly_fitted(panel, gates), bounds)

    @cached_property
    def slopes(self) -> dict[str, Array]:
        """The slope of the influence values in each sensitivity parameter."""
        self.require_sensitivity()
        if self.fitted.slopes:
            return self.fitted.slopes
        slopes = {kind: np.empty(self.fitted.influence.shape) for kind in PARAMETERS}
        with threadpool_limits(1):
            for chunk in random_parts(self.panel):
                rules = [*map(self.totals(chunk).slopes, self.grid.each_rule())]
                for kind in PARAMETERS:
                    slopes[kind][chunk] = np.concatenate([rule[kind] for rule in rules], axis=-1)
        return {kind: self.grid.share_null(slope) for kind, slope in slopes.items()}
