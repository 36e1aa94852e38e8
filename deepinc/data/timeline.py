"""What every shape of input becomes: each subject's span of follow-up, and dated values.

Times are counted in steps from the subject's time zero, and need not be whole.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import Feature
from deepinc.data.columns.lists import read_codes
from deepinc.data.durations import shown_length, step_labels
from deepinc.data.layout import Layout


@dataclass(frozen=True, eq=False)
class Columns:
    """The named columns of a long table. `layout` is the one that fits that long form."""

    layout: Layout
    single: dict[str, Column]  # by role, for the roles that take one column each
    covariates: list[Column]
    baseline: list[Column]
    categorical: set[str]
    given: Callable[[str], pd.DataFrame]  # from an id to that subject's rows, as the user has them
    one_point: bool = False  # no times were named
    codes: tuple[Column, ...] = ()
    outcomes: tuple[Column, ...] = ()  # if there are several, all of them, and the controls
    competing: Array | bool = False  # the rows on which one of those ends the others' follow-up
    criteria: tuple[Column, ...] = ()  # those that `eligible` reads, whatever other role they have


@dataclass(frozen=True, eq=False)
class Dates:
    """The subject and the time of each of some records. For spans, they are sorted by both."""

    subject: Array  # positions in `Timeline.ids`
    time: Array
    until: Array | float | None = None  # each holds until then, and else for one decision alone


@dataclass(frozen=True, eq=False, kw_only=True)
class RowDates(Dates):
    """Dates of records that each come from one row of the table."""

    row: Array  # in `Columns`


@dataclass(frozen=True, eq=False, kw_only=True)
class Treatments(RowDates):
    """The dated treatments: one for each visit, or for each spell."""

    value: Array  # 1 or 0, or a dose in units; NaN if it is not recorded


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcomes(Dates):
    """The dated outcomes, with the marks of terminal events and of leaving."""

    value: Array  # a measure, or a number of events
    ended: Array  # a terminal event, after which the outcome is final
    left: Array  # the subject is marked as leaving

    @classmethod
    def of_spans(
        cls, subject: Array, time: Array, value: Array, ending: Array, final: Array | None = None
    ) -> Outcomes:
        """Return these outcomes in order, with a record added for each terminal event.

        `ending` is the time of each subject's terminal event, or infinity. For a measure, `final`
        has the value that each subject then keeps.
        """
        ended = np.flatnonzero(np.isfinite(ending))
        subject, time = np.append(subject, ended), np.append(time, ending[ended])
        order = np.lexsort((time, subject))
        is_ending = order >= len(value)
        final_values = np.zeros(len(ended)) if final is None else final[ended]
        value = np.append(value, final_values)[order]
        nobody = np.zeros_like(is_ending)
        return cls(subject[order], time[order], value=value, ended=is_ending, left=nobody)


_NO_OUTCOMES = Outcomes.of_spans(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of the history, with a value for each of its dates."""

    feature: Feature
    dates: Dates
    about: str = ""  # its description; none if deepinc derived it, and then it is kept if it varies
    lagged: bool = False  # a value is known only after the decision at its own time
    aged: bool = False  # the time since the last value joins the history too
    absent: float = np.nan  # where no record holds


@dataclass(frozen=True, eq=False)
class Coded:
    """A column or table of codes."""

    name: str
    dates: Dates
    code: Array  # for each date, a position in `names`
    names: Array


MAX_SNAP = 0.05  # of a substep; otherwise coarsely written times would snap from anywhere


@dataclass(frozen=True)
class Axis:
    """The time axis: the steps' labels, their length, and how exactly times are written."""

    labels: tuple[Label, ...]
    every: float = 1.0  # a given step's length in the unit of the times, which for dates is a day
    dated: bool = False
    unit: float = 1.0  # that of the labels, in the unit of the times
    rounding: float = 0.0  # how far rounding in the table may have moved a time
    roundings: int = 1  # a time since entry is the difference of two rounded ones
    substeps: int = 1  # into which each given step is divided
    spacing: float = 0.0  # without `every`, the gap between the table's times, if it is even
    per_trial: int = 0  # the given steps up to `until`; later ones serve later trials

    @property
    def count(self) -> int:
        """Return the number of steps. If steps are divided, each substep counts."""
        return len(self.labels)

    def snapped(self, times: Array, substeps: int = 1) -> Array:
        """Return the times in substeps, made whole where rounding could explain the difference."""
        fine = times * substeps
        slack = min(self.rounding * substeps / self.every, MAX_SNAP) * self.roundings
        with np.errstate(invalid="ignore"):  # of infinite times
            near = np.abs(fine - fine.round()) <= slack + 1e-6 * np.abs(fine)
        return np.where(near, fine.round(), fine)

    def divided(self, substeps: int) -> Axis:
        """Return the axis with each step divided into this many substeps."""
        ends = self.every / self.unit * np.arange(1, self.count * substeps + 1) / substeps
        labels = step_labels(np.array([float(f"{end:.6g}") for end in ends]))
        labels[substeps - 1 :: substeps] = self.labels
        return replace(self, labels=tuple(labels), substeps=substeps)

    def shown(self, steps: float) -> str:
        """Return the length of this many given steps, as `every` and `until` take it."""
        return shown_length(steps * self.every, self.dated)


@dataclass(frozen=True, eq=False)
class OtherReading:
    """A way of reading some records that was not taken, and the study that it would give."""

    key: str  # the setting that chooses
    taken: str  # a sentence, without its stop, on how they were read
    otherwise: str  # completes "to read them ..."
    remedy: str
    ids: Array  # the subjects for whom it is worked out: all, or a sample
    timeline: Callable[[], Timeline]


Records = TypeVar("Records", bound=Dates)


@dataclass(frozen=True, eq=False)
class Timeline:
    """A study before it is cut into steps. It holds either visits or spans.

    A visit is a decision, near a whole number of steps, and its outcome follows it. In a span the
    treatment holds for a time and may change at any moment, and an outcome ends the time before it.
    """

    columns: Columns
    ids: Array  # sorted
    axis: Axis
    treatments: Treatments
    outcomes: Outcomes  # for visits, one with each treatment
    covariates: list[Variable]
    rows: RowDates  # those of `columns`, on which a baseline value may precede the first step
    end: Array | None = None  # when each subject's span ends; None for visits
    measured: bool = False  # the outcome of these spans is a measure, and no event
    entry: Array | None = None  # when each subject's own clock starts, in the table's terms
    cut_short: Array | bool = False  # the records close before the subject can reach the last step
    beyond: Array | bool = False  # the subject has a visit after the last step
    earlier: dict[str, Array] = field(default_factory=dict)  # by name, what preceded time zero
    codes: tuple[Coded, ...] = ()
    keeps_steps: bool = False  # the question is about the steps as given, so none may be divided
    other_readings: tuple[OtherReading, ...] = ()
    # From subjects and times in given steps, whether each criterion holds then: 1, 0 or NaN.
    criteria: Callable[[Array, Array], dict[str, Array]] | None = None
    # With several outcomes, the timeline of each alone, controls last. This one is then for all.
    each_outcome: tuple[Timeline, ...] = ()
    controls: Sequence[str] = ()  # their names

    @property
    def layout(self) -> Layout:
        """Return the layout that fits the table's long form."""
        return self.columns.layout

    @property
    def for_first_outcome(self) -> Timeline:
        """Return the timeline of the first outcome alone, which is this one if it has one."""
        return self.each_outcome[0] if self.each_outcome else self

    @property
    def divisible(self) -> bool:
        """Say whether the steps may be divided into substeps."""
        return self.layout.refine and not self.keeps_steps

    def sharing(self, each: Sequence[Timeline], controls: Sequence[str]) -> Timeline:
        """Return the timeline that several outcomes share, from that of `each` alone.

        Its spans last as long as any of theirs.
        """
        if len(each) == 1:
            return self
        shared = replace(self, each_outcome=tuple(each), controls=controls)
        if self.end is None:
            return shared
        # The steps must place every outcome's events rightly, and none of those ends the span.
        events = [one.outcomes for one in each if not one.measured] or [_NO_OUTCOMES]
        subject = np.concatenate([outcomes.subject for outcomes in events])
        time = np.concatenate([outcomes.time for outcomes in events])
        value = np.concatenate([outcomes.value for outcomes in events])
        never = np.full(len(self.ids), np.inf)
        return replace(
            shared,
            columns=replace(self.columns, layout=replace(self.layout, count_events=True)),
            outcomes=Outcomes.of_spans(subject, time, value, never),
            end=np.max([one.end for one in each], axis=0),  # type: ignore[arg-type]
            measured=False,
        )

    def with_codes_of_rows(self) -> Timeline:
        """Return the timeline with the codes in `columns`, each at the date of its row."""
        coded = []
        for column in self.columns.codes:
            row, code, names = read_codes(column)
            record_of_row = np.full(len(column.cells), -1, np.int32)  # -1 for a row that is unused
            record_of_row[self.rows.row] = np.arange(len(self.rows.row))
            used = record_of_row[row] >= 0
            record = record_of_row[row[used]]
            dates = Dates(self.rows.subject[record], self.rows.time[record])
            coded.append(Coded(column.name, dates, code[used], names))
        return replace(self, codes=tuple(coded))

    def with_values_held(self) -> Timeline:
        """Return the timeline with each named covariate's value carried forward through blanks."""
        held: dict[Dates, Dates] = {}  # the columns of one table share their dates
        covariates = []
        for variable in self.covariates:
            dates = held.setdefault(variable.dates, replace(variable.dates, until=np.inf))
            covariates.append(replace(variable, dates=dates) if variable.about else variable)
        return replace(self, covariates=covariates)

    def divided(self, substeps: int) -> Timeline:
        """Return the same spans, with each step divided into this many substeps."""
        assert self.end is not None
        divided_dates: dict[Dates, Dates] = {}  # the columns of one table share their dates

        def finer(dates: Records) -> Records:
            until = dates.until
            until = self.axis.snapped(until, substeps) if isinstance(until, np.ndarray) else until
            return replace(dates, time=self.axis.snapped(dates.time, substeps), until=until)

        for variable in self.covariates:
            if variable.dates not in divided_dates:
                divided_dates[variable.dates] = finer(variable.dates)
        return replace(
            self,
            axis=self.axis.divided(substeps),
            treatments=finer(self.treatments),
            outcomes=finer(self.outcomes),
            covariates=[replace(v, dates=divided_dates[v.dates]) for v in self.covariates],
            codes=tuple(replace(coded, dates=finer(coded.dates)) for coded in self.codes),
            end=self.axis.snapped(self.end, substeps),
            each_outcome=tuple(
                replace(one, covariates=[], codes=()).divided(substeps) for one in self.each_outcome
            ),
        )


def earliest(subject: Array, times: Array, subjects: int, among: Array | bool = True) -> Array:
    """Return each subject's earliest time `among` these records, or infinity."""
    first = np.full(subjects, np.inf)
    np.minimum.at(first, subject, np.where(among, times, np.inf))
    return first


def nearest_step(times: Array) -> Array:
    """Return the step that is nearest to each visit's time. A tie goes to the earlier step."""
    return np.ceil(np.clip(times, -1, 1e9) - 0.5 - 1e-9).astype(int)


def follows(subject: Array) -> Array:
    """Say, for each of some sorted records, whether the one before is the same subject's."""
    return np.diff(subject, prepend=-1) == 0


def last_in_each(group: Array, groups: int, *keys: Array) -> Array:
    """Return the position of each group's greatest record by these keys, or -1 if it has none.

    The first key counts most, and each later one breaks ties.
    """
    candidates, winner = np.arange(len(group)), np.full(groups, -1)
    winner[group] = candidates
    slot = winner[group]  # one record's position stands for its group, since most groups are empty
    for key in keys:
        best = np.full(len(group), -np.inf)
        np.maximum.at(best, slot[candidates], key[candidates])
        candidates = candidates[key[candidates] == best[slot[candidates]]]
    winner[group[candidates]] = candidates
    return winner


def last_values(subject: Array, times: Array, values: Array, subjects: int, among: Array) -> Array:
    """Return each subject's latest value `among` these records, or NaN."""
    kept = among & ~np.isnan(values)
    latest = last_in_each(subject[kept], subjects, times[kept], values[kept])
    return np.append(values[kept], np.nan)[latest]
