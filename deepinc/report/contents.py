"""The quantities and tables that a report's page and figures share, each worked out once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.report import primary, text
from deepinc.report.protocol import protocol_table, rates_table
from deepinc.report.question import treatment_words
from deepinc.results.codes import code_table
from deepinc.results.controls import control_table
from deepinc.results.findings import check_table
from deepinc.results.horizon import Horizon
from deepinc.results.measures import measure_table
from deepinc.results.overlap import differences
from deepinc.results.participants import Starters, flow_table, starters, table_one
from deepinc.results.record import Record
from deepinc.results.sensitivity import benchmark_table, possible_dropout
from deepinc.results.tables import first_groups, group_contrasts, rule_contrasts


@dataclass(frozen=True, eq=False)
class Contents:
    """What a report shows for a record's first outcome. `further` has the other outcomes."""

    full_record: Record  # with all of its rules or arms
    chosen_rule: int | None = None
    chosen_time: Label | None = None

    @property
    def rule(self) -> int:
        """The number of the rule or arm in those figures and tables that show only one."""
        if self.chosen_rule is not None:
            return self.chosen_rule
        return 1 if self.full_record.reference is None else 0  # the first arm is the reference

    @property
    def record(self) -> Record:
        """The record of that one rule."""
        return self.full_record.each_rule[self.rule]

    @cached_property
    def further(self) -> list[Contents]:
        """The contents for each outcome after the first."""
        return [*map(Contents, self.full_record.further)]

    @cached_property
    def further_arms(self) -> dict[str, Contents]:
        """The contents for each arm after the second, by the start of its figures' names."""
        arms = len(self.full_record.grid.rules) if self.full_record.settings.arms else 0
        return {f"arm_{k + 1}_": Contents(self.full_record, k) for k in range(2, arms)}

    @cached_property
    def time(self) -> Label:
        """The time of the headline."""
        return primary.main_time(self.record) if self.chosen_time is None else self.chosen_time

    @cached_property
    def delta(self) -> float | None:
        """The delta of the headline, or None if no contrast is reliable."""
        row = primary.main_contrast(self.record)
        return None if row is None else float(row["delta"])

    @cached_property
    def horizon(self) -> Horizon:
        """The analysis at the main time, for the deltas that are shown."""
        record = self.record
        deltas = {*primary.shown_deltas(record), record.settings.against}
        if self.delta is not None:
            deltas.add(self.delta)
        step = record.panel.times.index(self.time)
        return Horizon(
            self.full_record,
            self.rule,
            replace(record.grid, horizons=[step], deltas=sorted(deltas)),
        )

    def main_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table's overall rows at the main time, indexed by the deltas shown."""
        table = primary.overall(table)
        return table[table["time"] == self.time].set_index("delta").loc[self.horizon.grid.deltas]

    @cached_property
    def shares(self) -> pd.DataFrame | None:
        """The share treated, or the mean dose, under each delta, if it can be estimated."""
        known = self.record.fitted.predictions and self.record.panel.scale.ordered
        return self.horizon.shares() if known else None

    @cached_property
    def uptake(self) -> dict[str, tuple[pd.DataFrame, text.Units]]:
        """Each measure of the treatment that a delta brings, by name, with its units."""
        record, uptake = self.record, {}
        if self.shares is not None:
            uptake[treatment_words(record).amount] = (
                self.shares,
                text.Units() if record.panel.doses else text.PERCENT,
            )
        following = record.settings.rules and record.fitted.predictions
        if following and (adherence := self.horizon.adherence()) is not None:
            uptake["share following the rule"] = adherence, text.PERCENT
        return uptake

    @cached_property
    def tipping(self) -> dict[str, Array]:
        """The tipping points of each sensitivity parameter. Empty if there are none to show."""
        record = self.record
        supported = record.settings.chosen_estimator.has_sensitivity and not record.pooled
        if self.delta is None or not supported:
            return {}
        if not record.grid.policy.has_tipping_point(record.panel.scale):
            return {}
        points = self.horizon.tipping(self.delta)
        if record.panel.observed[:, self.horizon.grid.horizons[0]].all():
            del points["dropout"]
        return points if any(np.isfinite(p[0]) and p[0] for p in points.values()) else {}

    @cached_property
    def parameter_limits(self) -> dict[str, Array]:
        """The least and the most that each sensitivity parameter can be, at the main time."""
        record, panel = self.record, self.record.panel
        # No group's mean can differ from another's by more than the outcome's range.
        widest = np.ptp(panel.outcome[panel.recorded]) if panel.kind == "continuous" else 1.0
        dropout = possible_dropout(record, self.horizon.grid.horizons)[:, 0]
        return {
            "confounding": np.array([-widest, widest]),
            "dropout": dropout.clip(-widest, widest),
        }

    @cached_property
    def benchmarks(self) -> pd.DataFrame:
        """The sensitivity parameters that hiding each covariate would call for."""
        step = self.record.panel.times.index(self.time)
        table, names = benchmark_table(self.record, step), text.column_labels(self.record)
        return table.assign(covariate=[names.get(name, name) for name in table["covariate"]])

    @cached_property
    def balance(self) -> pd.DataFrame:
        """The standardised differences of the covariates, before and after weighting."""
        modelled = self.record.fitted.predictions
        return (
            differences(self.record, text.column_labels(self.record))
            if modelled
            else pd.DataFrame()
        )

    @cached_property
    def starters(self) -> dict[str, Starters]:
        """The subjects, grouped by their first treatment."""
        return starters(self.full_record, treatment_words(self.record).arms)

    @cached_property
    def measures(self) -> pd.DataFrame:
        """Ratios, E-values and numbers needed to treat. Empty for a continuous outcome."""
        if self.full_record.panel.kind == "continuous":
            return pd.DataFrame()
        table = primary.overall(measure_table(self.full_record))
        return table[(table["time"] == self.time) & table["delta"].isin(self.horizon.grid.deltas)]

    def _outcome_tables(self) -> dict[str, pd.DataFrame]:
        """Return the measures of all outcomes, and the negative controls' estimates."""
        by_outcome = {
            c.full_record.outcome: c.measures for c in (self, *self.further) if len(c.measures)
        }
        tables = {"measures": self.measures}
        if self.further and by_outcome:
            tables["measures"] = pd.concat(by_outcome, names=["outcome"]).reset_index(0)
        if self.full_record.controls is not None:
            tables["controls"] = control_table(self.full_record, "difference")
        return tables

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that a paper would print, by file name. Empty ones are left out."""
        study = self.record.study
        tables = {
            "flow": flow_table(study),
            "trials": study.trials(),
            "table_1": table_one(study, text.column_labels(self.record), self.starters),
            "protocol": protocol_table(self.full_record),
            "rates": rates_table(self.record),
            "definitions": study.matches(),
            "profiles": study.profiles(),
            "placed": study.placed(),
            "values": study.values(),
            "effects": self._effects(),
            "balance": self.balance,
            "checks": check_table(self.full_record),
            **self._comparisons(),
            **self._outcome_tables(),
        }
        if self.record.panel.codes is not None and self.record.fitted.states:
            tables["code_groups"] = code_table(self.record)
        if self.tipping:
            tables["benchmarks"] = self.benchmarks
        if self.record.other_memories is not None:
            tables["memory"] = self.record.other_memories
        return {name: table for name, table in tables.items() if len(table)}

    def _comparisons(self) -> dict[str, pd.DataFrame]:
        """Return each subgroup's contrast with the first, and each rule's likewise."""
        full_record, scale, tables = self.full_record, self.full_record.settings.scale, {}
        if full_record.panel.group_labels and full_record.panel.modifier is None:
            contrasts = [
                group_contrasts(full_record, first, scale) for first in first_groups(full_record)
            ]
            tables["group_contrasts"] = pd.concat(contrasts)
        if full_record.grid.rules[1:] and full_record.reference is not None:
            tables["rule_contrasts"] = rule_contrasts(full_record, full_record.grid.rules[0], scale)
        return {name: full_record.labelled(table) for name, table in tables.items()}

    def _effects(self) -> pd.DataFrame:
        """Tabulate the uptake, the mean and the effects, for each rule and a few deltas."""
        rules = self.full_record.grid.rules
        by_rule = [
            self if k == self.rule else Contents(self.full_record, k, self.time)
            for k in range(len(rules) or 1)
        ]
        columns = [contents._effect_columns() for contents in by_rule]
        contrasts = pd.concat(
            [contents.main_rows(contents.record.contrasts) for contents in by_rule]
        )
        rule = np.repeat(np.arange(len(by_rule)), [len(one.horizon.grid.deltas) for one in by_rule])
        is_reference = (
            rule == 0
            if self.full_record.reference is None
            else contrasts.index == self.full_record.reference
        )
        table = pd.DataFrame({"rule": np.array(rules)[rule]} if rules else {})
        table["delta"] = [f"{delta:g}" for delta in contrasts.index]
        for name, (_, units, is_effect) in columns[0].items():
            if all(name in rule_columns for rule_columns in columns):
                intervals = units.intervals(
                    pd.concat([rule_columns[name][0] for rule_columns in columns])
                )
                table[name] = np.where(is_reference & is_effect, "reference", intervals)
        return table.assign(reliable=np.where(contrasts["reliable"], "yes", "NO"))

    def _effect_columns(self) -> dict[str, tuple[pd.DataFrame, text.Units, bool]]:
        """Return each column's rows, its units and whether it is a contrast, by its name."""
        record, kind = self.record, self.record.panel.kind
        columns = {name: (rows, units, False) for name, (rows, units) in self.uptake.items()}
        name = "risk" if kind == "risk" else "mean"
        columns[name] = self.main_rows(record.estimates), text.units(record), False
        scales = ["difference"]
        if kind != "continuous" or record.settings.scale == "ratio":
            scales.append("ratio")
        for scale in scales:
            rows, units = self.horizon.effects(scale), text.units(record, scale)
            columns[text.scale_name(record, scale)] = rows, units, True
        return columns
