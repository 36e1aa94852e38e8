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
_SAMPLE_CELLS = 10_000_000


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
        """The path is made absolute, so that the run can be repeated from any folder."""
        layout = layout.without_data()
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

    @property
    def findings(self) -> list[Finding]:
        """Those about the table and then those about the fit, with the cells that they rule out.

        A bias that the controls show comes first. Cells are rows of the table of all outcomes.
        """
        merged: dict[Finding, list[int]] = {}
        start = 0
        for one in self.each_outcome:
            for finding in (
                *self.study.audit.findings,
                *map(self._named(one), one.review.findings),
            ):
                rows = [start + row for row in one._rows_failing(finding.key)]
                merged.setdefault(finding, []).extend(rows)
            start += len(one.asked(one.estimates)) if len(one.estimates) else 0
        findings = [replace(finding, cells=tuple(rows)) for finding, rows in merged.items()]
        return sorted(findings, key=lambda finding: finding.key != CONTROLS)

    @property
    def fit_findings(self) -> list[Finding]:
        """Those of `findings` that could not be made before the fit."""
        known = self.study.audit.findings
        return [finding for finding in self.findings if replace(finding, cells=()) not in known]

    def _named(self, one: Record) -> Callable[[Finding], Finding]:
        """Starts a finding with the name of its outcome, unless it holds for them all."""

        def named(finding: Finding) -> Finding:
            common = all(finding in other.review.findings for other in self.each_outcome)
            if common or "controls" in finding.key:
                return finding
            return replace(finding, text=f"For {one.outcome!r}: {finding.text}")

        return named

    @property
    def outcome(self) -> str:
        return self.study.audit.name("outcome")

    @cached_property
    def each_outcome(self) -> list[Record]:
        """The record of each outcome alone."""
        return [replace(self, further=()), *self.further] if self.further else [self]

    def changed(self, change: Callable[[Record], Record]) -> Record:
        """The record with one change made for each of its outcomes."""
        first, *further = map(change, self.each_outcome)
        return replace(first, further=tuple(further))

    def by_outcome(
        self, table: Callable[[Record], pd.DataFrame], key: str = "outcome"
    ) -> pd.DataFrame:
        """Each outcome's table in turn. With several, or with controls, a column names them."""
        if self.study.shared is None:
            return table(self)
        tables = {one.outcome: table(one) for one in self.each_outcome}
        return pd.concat(tables, names=[key]).reset_index(0).reset_index(drop=True)

    @property
    def reference(self) -> float | None:
        """The delta that the others are set against; or None if each arm is against the first."""
        return None if self.settings.arms else self.settings.against

    @property
    def band_level(self) -> float:
        """That of each outcome's band, so that all hold together (Sidak, 1967)."""
        endpoints = (self.study.shared or self.study).panel.endpoints
        count = max(sum(not endpoint.control for endpoint in endpoints), 1)
        return min(self.settings.level ** (1 / count), max(self.settings.level, 0.9999))

    def shown(self, contrasts: pd.DataFrame) -> pd.DataFrame:
        """The rows to report of contrasts against `reference`."""
        return self.labelled(self.without_first_arm(contrasts))

    def without_first_arm(self, contrasts: pd.DataFrame) -> pd.DataFrame:
        """With arms, the first is the reference, and so has no contrasts of its own."""
        if self.reference is None and "rule" in contrasts:
            return contrasts[contrasts["rule"] != self.settings.rule_names[0]]
        return contrasts

    def _rows_failing(self, key: str) -> list[int]:
        if key not in self.failures:
            return []
        asked = np.isin(self.grid.columns, self.settings.deltas)
        return np.flatnonzero(self.failures[key][..., asked]).tolist()

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @cached_property
    def failed(self) -> Array:
        """The key of the first check that each cell fails, or "" if it is reliable."""
        return first_failed(self.failures)

    @property
    def judged(self) -> pd.DataFrame:
        """The diagnostics, with each cell's position and the key of the check that it failed."""
        return self.diagnostics.assign(failed=self.failed.ravel(), cell=range(self.failed.size))

    def asked(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the deltas that the user listed."""
        return table[table["delta"].isin(self.settings.deltas)].reset_index(drop=True)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows asked for, with the assumption of a sensitivity analysis beside each."""
        assumed = {kind: getattr(self.settings, kind) for kind in PARAMETERS}
        return self.asked(table).assign(**assumed if self.settings.sensitivity else {})

    def require_single(self, what: str) -> None:
        if self.pooled:
            raise InputError(
                f"{what} needs the fit of one table, and this result pools several. Ask it of each "
                "fit; any results that it gives can be pooled."
            )

    def require_sensitivity(self) -> None:
        self.settings.chosen_estimator.require_sensitivity()
        self.require_single("A sensitivity analysis")

    @cached_property
    def sample(self) -> tuple[Array, Panel]:
        """Enough subjects for a figure or a rough check, and their panel: all, in most studies."""
        panel = self.panel
        most = max(_SAMPLE_CELLS // (panel.steps * (panel.covariates.shape[2] + 10)), 2000)
        if panel.n <= most:
            return np.arange(panel.n), panel
        some = np.sort(np.random.default_rng(0).choice(panel.n, most, replace=False))
        return some, panel.take(some)

    def totals(self, subjects: Array) -> Totals:
        """Questions about some subjects that need no training."""
        panel, bounds = self.panel.take(subjects), self.settings.bounds(self.panel)
        gates = self.fitted.mean_gates(subjects).prepared(panel, bounds.floor)
        return Totals(plainly_fitted(panel, gates), bounds)

    @cached_property
    def slopes(self) -> dict[str, Array]:
        """Of the influence values, in each sensitivity parameter."""
        self.require_sensitivity()
        if self.fitted.slopes:
            return self.fitted.slopes
        found = {kind: np.empty(self.fitted.influence.shape) for kind in PARAMETERS}
        with threadpool_limits(1):
            for part in random_parts(self.panel):
                rules = [*map(self.totals(part).slopes, self.grid.each_rule())]
                for kind in PARAMETERS:
                    found[kind][part] = np.concatenate([rule[kind] for rule in rules], axis=-1)
        return {kind: self.grid.share_null(slope) for kind, slope in found.items()}

    @property
    def banded_groups(self) -> list[slice]:
        """Everyone has one band, and the subgroups share another."""
        return [slice(1), slice(1, None)][: 1 + bool(self.panel.group_labels)]

    def sampling(self, influence: Array, groups: slice) -> Sampling:
        return (Sampling.of_subgroups if groups.start else Sampling.of)(self.panel, influence)

    @cached_property
    def each_rule(self) -> list[Record]:
        """The record as it would be with each of several rules alone."""
        return [self._of_rule(k) for k in range(len(self.grid.rules))] or [self]

    def _of_rule(self, k: int) -> Record:
        name, fitted, count = self.grid.rules[k], self.fitted, len(self.grid.rules)

        toward = self.settings.toward

        def own(values: Any) -> Any:
            if isinstance(values, pd.DataFrame):
                return values[values["rule"] == name].drop(columns="rule").reset_index(drop=True)
            if isinstance(values, dict):
                return {key: own(value) for key, value in values.items()}
            return None if values is None else np.split(values, count, axis=-1)[k]

        arrays = ("influence", "replicates", "slopes", "other_memories")
        tables = ("estimates", "contrasts", "diagnostics", "other_memories", "failures")
        return replace(
            self,
            settings=replace(self.settings, toward=toward and {name: toward[name]}),
            further=(),
            grid=self.grid.each_rule()[k],
            fitted=replace(fitted, **{key: own(getattr(fitted, key)) for key in arrays}),
            cells=Diagnostics(**own(self.cells.by_name())),
            pooled=tuple(
                replace(p, estimate=own(p.estimate), root=own(p.root)) for p in self.pooled
            ),
            **{key: own(getattr(self, key)) for key in tables},
        )

    @cached_property
    def samplings(self) -> list[tuple[slice, Sampling]]:
        """For each set of groups that shares a band: its estimates, and their covariance."""
        influence = self.fitted.influence
        for kind, slope in self.fitted.slopes.items():
            if gamma := getattr(self.settings, kind):
                influence = influence + gamma * slope
        return self._samplings_of(influence)

    def _samplings_of(self, influence: Array) -> list[tuple[slice, Sampling]]:
        if self.pooled:
            return list(zip(self.banded_groups, self.pooled, strict=True))
        parts = []
        for groups in self.banded_groups:
            sampling = self.sampling(influence, groups)
            if self.settings.chosen_estimator.bootstrapped:
                sampling = replace(sampling, root=sampling.root[:0])
            estimate = np.where(estimable(self.cells)[groups], sampling.estimate, np.nan)
            sampling = replace(sampling, estimate=estimate)
            parts.append((groups, sampling.widened(self.fitted.replicates[:, groups])))
        return parts

    def allowed(self, samplings: list[Sampling]) -> list[Sampling]:
        """These samplings, one for each of `banded_groups`, with all that intervals allow for."""
        return [allow(part) for allow, part in zip(self.allowances, samplings, strict=True)]

    @cached_property
    def allowances(self) -> list[Allowance]:
        """For each of `samplings`. A sensitivity analysis keeps those of the plain fit."""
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
