"""Turns the names of a study on dated tables into covariates, baseline values and codes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import Feature, read_feature
from deepinc.data.columns.lists import read_codes
from deepinc.data.durations import shown_time
from deepinc.data.names import fold, matches
from deepinc.data.shapes.ages import AGE
from deepinc.data.shapes.clocks import StepGrid
from deepinc.data.shapes.records.cohort import Cohort
from deepinc.data.shapes.records.database import Database
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.timeline import Coded, Dates, Variable, last_in_each, last_values
from deepinc.errors import InputError

MIN_VALUE_SHARE = 0.8  # of a measure's records; those without a value are not used


@dataclass(frozen=True, eq=False)
class CohortVariables:
    """Gives what each name stands for among the cohort's members, with times in steps."""

    database: Database
    cohort: Cohort
    grid: StepGrid

    @property
    def n(self) -> int:
        """The number of members."""
        return len(self.cohort.members)

    @property
    def categorical(self) -> set[str]:
        """The definitions and columns that the layout names as categories."""
        known = [*self.cohort.selections, *self.database.frame.columns]
        return {
            matched for name in self.database.layout.categorical for matched in matches(name, known)
        }

    def steps(self, subject: Array, times: Array) -> Array:
        """Return the tables' own times as steps since each subject's time zero."""
        known, steps = np.isfinite(times), times.copy()
        steps[known] = self.grid.in_steps(times[known], self.cohort.zero[subject[known]])
        return steps

    def records(self, name: object) -> Selection | None:
        """Return the members' records under this name, or None if it selects no records."""
        selection = self.database.selection(name)
        return selection and self.cohort.selections[selection.name]

    def times(self, subject: Array, steps: Array) -> Array:
        """Return the tables' own times at these whole steps after each subject's time zero."""
        every = self.grid.axis.every
        times = self.cohort.zero[subject] + steps * every
        if self.grid.axis.unit == 1:
            return times
        times = self.cohort.zero[subject] + np.round(steps * every)
        for _ in range(2):  # calendar months differ in length
            times -= np.round((self.steps(subject, times) - steps) * every)
        return times

    def is_treatment(self, records: Selection) -> bool:
        """Say whether these are the records of a treatment."""
        return any(records is self.records(name) for name in self.database.layout.treatments)

    def column(self, name: str, role: str) -> Column:
        """Return a column of the main table, or the age at time zero, for the members."""
        if fold(name) == AGE and self.database.gives_age:
            births = self.database.births()
            ages = births.ages(self.cohort.members, self.cohort.zero)
            return Column(AGE, pd.Series(births.require_plausible(ages)))
        column = self.database.column(name, role)
        return replace(column, cells=column.cells.iloc[self.cohort.members])

    def changes(
        self, records: Selection, values: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return what `Selection.changes` does, with the times in steps."""
        subject, time, value = records.changes(values)
        return subject, self.steps(subject, time), value

    def covariate(self, name: str) -> tuple[Column, Variable]:
        """Return a covariate's values as a column to describe, and as a variable over time."""
        if (records := self.records(name)) is None:
            column, always = self.column(name, "covariates"), np.full(self.n, -np.inf)
            feature, about = read_feature(column, self.categorical)
            return column, Variable(feature, Dates(np.arange(self.n), always, np.inf), about)
        if records.values is not None and not records.covers:
            feature, about = read_feature(records.values, self.categorical)
            dates = Dates(records.subject, self.steps(records.subject, records.time), np.inf)
            if records.expression:
                about = f"{records.expression}, a {about}"
                return records.values, Variable(feature, dates, about, records.reads_treatment)
            self._question_values(records)
            return records.values, Variable(feature, dates, f"the last {about}", aged=True)
        subject, time, value = self.changes(records)
        feature, dates = Feature(records.name, value), Dates(subject, time, np.inf)
        yes_or_no = Column(records.name, pd.Series([0, 1]))
        return yes_or_no, Variable(
            feature, dates, records.meaning, records.reads_treatment, absent=0
        )

    def codes(self, name: str) -> Coded:
        """Return the dated codes under this name.

        The treatment's codes are left out, since they give it away, and so are the entry's, which
        everyone has.
        """
        records, layout = self.records(name), self.database.layout
        if records is None:
            column = self.column(name, "codes")
            subject, code, names = read_codes(column)
            return Coded(column.name, Dates(subject, np.full(len(code), -np.inf)), code, names)
        if (records.code < 0).all():
            raise InputError(
                f"codes names {name!r}. Name the column of its codes, as in code: icd10."
            )
        kept = records.code >= 0
        for defined in map(self.records, (*layout.treatments, *layout.entries)):
            if defined and defined.table == records.table:
                kept &= ~np.isin(records.code, defined.code)
        dates = Dates(records.subject[kept], self.steps(records.subject[kept], records.time[kept]))
        order = np.argsort(records.codes)  # so that the order of the records changes nothing
        return Coded(
            records.name, dates, np.argsort(order)[records.code[kept]], records.codes[order]
        )

    def _question_values(self, records: Selection) -> None:
        """Warn if many records of a measure have no value."""
        assert records.values is not None
        if len(records.time) and (share := records.values.filled.mean()) < MIN_VALUE_SHARE:
            self.database.audit.warn(
                "records_without_values",
                f"Only {share:.1%} of the records of {records.name!r} have a value, and the rest "
                "are not used.",
                "If the values were lost, impute them and use pool. If it is the records that "
                "count, take them from an entry of records that names no value.",
            )

    def at_zero(self, name: str, role: str) -> list[Column]:
        """Return each member's value at time zero and, for a measure, the time since."""
        records = self.records(name)
        if records is None:
            return [self.column(name, role)]
        subject, time = records.subject, self.steps(records.subject, records.time)
        # The treatment of time zero itself comes after the baseline.
        limit = -1e-9 if records.reads_treatment or self.is_treatment(records) else 0
        if records.values is None or records.covers:
            subject, time, value = self.changes(records)
            held = np.nan_to_num(last_values(subject, time, value, self.n, time <= limit))
            return [Column(records.name, pd.Series(held))]
        rows = np.flatnonzero((time <= limit) & records.values.filled)
        ties = Feature.read(records.values, records.name in self.categorical).values
        last = np.append(rows, -1)[last_in_each(subject[rows], self.n, time[rows], ties[rows])]
        cells = records.values.cells.reset_index(drop=True).reindex(last)
        elapsed = self.cohort.zero - np.append(records.time, np.nan)[last]
        since = Column(
            f"the time since {records.name}",
            pd.Series(np.where(np.isinf(elapsed), np.nan, elapsed)),
        )
        if records.expression or not since.filled.any():
            return [replace(records.values, cells=cells)]
        return [replace(records.values, cells=cells), since]

    def shown(self, subject: str) -> pd.DataFrame:
        """Return a subject's records as a table, with their times as the steps count them."""
        cohort, axis = self.cohort, self.grid.axis
        i = int(np.searchsorted(self.database.ids[cohort.members], subject))
        rows = [(cohort.zero[i], "(time zero)", "", "", ""), (cohort.stop[i], "(stop)", "", "", "")]
        for records in cohort.selections.values():
            for k in np.flatnonzero(records.subject == i):
                value = records.values.cells.iloc[k] if records.values else ""
                length = "" if records.supply is None else records.supply[k]
                length = length if records.stop is None else records.stop[k] - records.time[k]
                code = records.codes[records.code[k]]
                rows.append((records.time[k], records.name, code, value, length))
        table = pd.DataFrame(rows, columns=["when", "record", "code", "value", "covers"])
        table = table.sort_values("when", kind="stable")
        times = table["when"].to_numpy()
        table.insert(1, "time", self.steps(np.full(len(times), i), times) * axis.every / axis.unit)
        table["when"] = [shown_time(t, cohort.dated) if np.isfinite(t) else "" for t in times]
        return table.loc[:, (table != "").any()]
