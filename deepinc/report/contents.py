"""What the page, the figures and the tables of one report share, each worked out once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.report import text
from deepinc.report.protocol import protocol_table, rates_table
from deepinc.report.question import words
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
    """Of the record's first outcome. Those of any others are in `further`."""

    whole: Record
    chosen: int | None = None  # the rule to show, if not the usual one

    @property
    def rule(self) -> int:
        """That of the figures and tables which show one: the first, but for the reference arm."""
        return int(self.whole.reference is None) if self.chosen is None else self.chosen

    @property
    def record(self) -> Record:
        return self.whole.each_rule[self.rule]

    @cached_property
    def further(self) -> list[Contents]:
        return [*map(Contents, self.whole.further)]

    @cached_property
    def time(self) -> Label:
        return text.main_time(self.record)

    @cached_property
    def delta(self) -> float | None:
        """That of the headline, if any contrast is reliable."""
        row = text.main_contrast(self.record)
        return None if row is None else float(row["delta"])

    @cached_property
    def horizon(self) -> Horizon:
        record = self.record
        deltas = {*text.landmarks(record), record.settings.against}
        deltas |= {self.delta} if self.delta is not None else set()
        step = record.panel.times.index(self.time)
        return Horizon(
            self.whole, self.rule, replace(record.grid, horizons=[step], deltas=sorted(deltas))
        )

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Everyone's at the main time, by delta."""
        table = text.overall(table)
        return table[table["time"] == self.time].set_index("delta").loc[self.horizon.grid.deltas]

    @cached_property
    def shares(self) -> pd.DataFrame | None:
        known = self.record.fitted.predictions and self.record.panel.scale.ordered
        return self.horizon.shares() if known else None

    @cached_property
    def brought(self) -> dict[str, tuple[pd.DataFrame, text.Units]]:
        """The treatment that each delta brings, by its name, with its units."""
        record, found = self.record, {}
        if self.shares is not None:
            found[words(record).amount] = (
                self.shares,
                text.Units() if record.panel.doses else text.PERCENT,
            )
        following = record.settings.rules and record.fitted.predictions
        if following and (adherence := self.horizon.adherence()) is not None:
            found["share following the rule"] = adherence, text.PERCENT
        return found

    @cached_property
    def tipping(self) -> dict[str, Array]:
        """Empty where there is no sensitivity analysis to show."""
        record = self.record
        possible = record.settings.chosen_estimator.has_sensitivity and not record.pooled
        if (
            self.delta is None
            or not possible
            or record.grid.policy.exposure(record.panel.scale) is None
        ):
            return {}
        points = self.horizon.tipping(self.delta)
        if record.panel.observed[:, self.horizon.grid.horizons[0]].all():
            del points["dropout"]
        return points if any(np.isfinite(p[0]) and p[0] for p in points.values()) else {}

    @cached_property
    def possible(self) -> dict[str, Array]:
        """The least and the most that each sensitivity parameter can be, at the main time."""
        record, panel = self.record, self.record.panel
        # No group's mean can differ from another's by more than the outcome's range.
        widest = np.ptp(panel.outcome[panel.recorded]) if panel.kind == "continuous" else 1.0
        place = np.searchsorted(record.grid.horizons, self.horizon.grid.horizons[0])
        return {
            "confounding": np.array([-widest, widest]),
            "dropout": possible_dropout(record)[:, place].clip(-widest, widest),
        }

    @cached_property
    def benchmarks(self) -> pd.DataFrame:
        step = self.record.panel.times.index(self.time)
        table, names = benchmark_table(self.record, step), text.names(self.record)
        return table.assign(covariate=[names.get(name, name) for name in table["covariate"]])

    @cached_property
    def balance(self) -> pd.DataFrame:
        modelled = self.record.fitted.predictions
        return differences(self.record, text.names(self.record)) if modelled else pd.DataFrame()

    @cached_property
    def starters(self) -> dict[str, Starters]:
        return starters(self.whole, words(self.record).arms)

    @cached_property
    def measures(self) -> pd.DataFrame:
        """Everyone's, at the main time and the deltas shown. A measured outcome has none."""
        if self.whole.panel.kind == "continuous":
            return pd.DataFrame()
        table = text.overall(measure_table(self.whole))
        return table[(table["time"] == self.time) & table["delta"].isin(self.horizon.grid.deltas)]

    def _of_outcomes(self) -> dict[str, pd.DataFrame]:
        """The measures of each outcome, and the controls."""
        each = {c.whole.outcome: c.measures for c in (self, *self.further) if len(c.measures)}
        tables = {"measures": self.measures}
        if self.further and each:
            tables["measures"] = pd.concat(each, names=["outcome"]).reset_index(0)
        if self.whole.controls is not None:
            tables["controls"] = control_table(self.whole, "difference")
        return tables

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that a paper would print."""
        study = self.record.study
        found = {
            "flow": flow_table(study),
            "trials": study.trials(),
            "table_1": table_one(study, text.names(self.record), self.starters),
        }
        found |= {"protocol": protocol_table(self.whole), "rates": rates_table(self.record)}
        found |= {
            "definitions": study.matches(),
            "profiles": study.profiles(),
            "placed": study.placed(),
            "values": study.values(),
        }
        found |= {"effects": self._effects(), "balance": self.balance}
        found["checks"] = check_table(self.whole)
        found |= self._comparisons() | self._of_outcomes()
        if self.record.panel.codes is not None and self.record.fitted.states:
            found["code_groups"] = code_table(self.record)
        found |= {"benchmarks": self.benchmarks} if self.tipping else {}
        found |= (
            {} if self.record.other_memories is None else {"memory": self.record.other_memories}
        )
        return {name: table for name, table in found.items() if len(table)}

    def _comparisons(self) -> dict[str, pd.DataFrame]:
        """Each other subgroup against the first, and each other rule likewise."""
        whole, scale, found = self.whole, self.whole.settings.scale, {}
        if whole.panel.group_labels and whole.panel.modifier is None:
            each = [group_contrasts(whole, first, scale) for first in first_groups(whole)]
            found["group_contrasts"] = pd.concat(each)
        if whole.grid.rules[1:] and whole.reference is not None:
            found["rule_contrasts"] = rule_contrasts(whole, whole.grid.rules[0], scale)
        return {name: whole.labelled(table) for name, table in found.items()}

    def _effects(self) -> pd.DataFrame:
        """For each rule and a few deltas: the treatment brought, the mean and the effects."""
        rules = self.whole.grid.rules
        each = [self if k == self.rule else Contents(self.whole, k) for k in range(len(rules) or 1)]
        for contents in each:
            vars(contents)["time"] = self.time
        columns = [contents._effect_columns() for contents in each]
        contrasts = pd.concat([contents.rows(contents.record.contrasts) for contents in each])
        rule = np.repeat(np.arange(len(each)), [len(one.horizon.grid.deltas) for one in each])
        reference = (
            rule == 0 if self.whole.reference is None else contrasts.index == self.whole.reference
        )
        table = pd.DataFrame({"rule": np.array(rules)[rule]} if rules else {})
        table["delta"] = [f"{delta:g}" for delta in contrasts.index]
        for name, (_, units, is_effect) in columns[0].items():
            if all(name in own for own in columns):
                cells = units.intervals(pd.concat([own[name][0] for own in columns]))
                table[name] = np.where(reference & is_effect, "reference", cells)
        return table.assign(reliable=np.where(contrasts["reliable"], "yes", "NO"))

    def _effect_columns(self) -> dict[str, tuple[pd.DataFrame, text.Units, bool]]:
        """By the name of each column: its rows, its units, and whether it is a contrast."""
        record, kind = self.record, self.record.panel.kind
        columns = {name: (rows, units, False) for name, (rows, units) in self.brought.items()}
        name = "risk" if kind == "risk" else "mean"
        columns[name] = self.rows(record.estimates), text.units(record), False
        scales = ["difference"]
        if kind != "continuous" or record.settings.scale == "ratio":
            scales.append("ratio")
        for scale in scales:
            rows, units = self.horizon.effects(scale), text.units(record, scale)
            columns[text.scale_name(record, scale)] = rows, units, True
        return columns
