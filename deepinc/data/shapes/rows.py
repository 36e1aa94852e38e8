"""Reads the treatment, the outcome and the end of follow-up on each row of a long table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit, Stage
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import describe_values, read_feature
from deepinc.data.columns.values import label, match_key
from deepinc.data.layout import MARKS, Layout
from deepinc.data.names import matches, named_like
from deepinc.data.timeline import Columns, Dates, Variable, earliest
from deepinc.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows in use, with an entry for each in every array but `ids`."""

    columns: Columns  # whole, whichever rows are kept here
    ids: Array  # sorted; a subject may have lost all their rows
    position: Array  # of each row in `columns`
    subject: Array  # its position in `ids`
    treatment: Array  # 1 or 0, or a dose in units; NaN if it is not recorded
    outcome: Array  # for a declared event, how many there are
    ended: Array  # by ended=, or by a competing event
    left: Array  # by censored= or observed=
    others: Array  # the row has a value of another of the study's outcomes

    @property
    def layout(self) -> Layout:
        return self.columns.layout

    @property
    def visit(self) -> Array:
        """Which rows are visits: they hold more than values of covariates."""
        return (
            ~np.isnan(self.treatment)
            | ~np.isnan(self.outcome)
            | self.ended
            | self.left
            | self.others
        )

    def take(self, rows: Array) -> Rows:
        """Return the rows that this mask or these positions select."""
        if rows.dtype == bool and rows.all():
            return self
        names = ("position", "subject", "treatment", "outcome", "ended", "left", "others")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def column(self, role: str) -> Column:
        """Return the column in this role, on these rows alone."""
        whole = self.columns.single[role]
        everything = np.array_equal(self.position, np.arange(len(whole.cells)))
        return whole if everything else replace(whole, cells=whole.cells.iloc[self.position])

    def earliest(self, times: Array, among: Array | bool = True) -> Array:
        """Return each subject's least time `among` these rows, or infinity."""
        return earliest(self.subject, times, len(self.ids), among)

    def latest(self, times: Array, among: Array | bool = True) -> Array:
        """Return each subject's greatest time `among` these rows, or minus infinity."""
        return -self.earliest(-times, among)

    def count(self, among: Array | None = None) -> Array:
        """Return each subject's number of rows, or of those in the mask `among`."""
        return np.bincount(
            self.subject if among is None else self.subject[among], None, len(self.ids)
        )

    def covariates(self, dates: Dates) -> list[Variable]:
        """Return the named covariates as variables, given the dates of these rows."""
        variables = []
        everything = np.array_equal(self.position, np.arange(len(self.columns.single["id"].cells)))
        for column in self.columns.covariates:
            feature, about = read_feature(column, self.columns.categorical)
            if not everything:
                feature = replace(feature, values=feature.values[self.position])
            variables.append(Variable(feature, dates, about))
        return variables


def read_rows(columns: Columns, audit: Audit) -> Rows:
    """Return the table's rows, without those that are empty or only padding."""
    single, layout = columns.single, columns.layout
    if not single["treatment"].filled.any():
        raise InputError(
            f"Column {single['treatment'].name!r} is empty. Check that it is the treatment."
        )
    marks = {role: marked_rows(single[role], role) for role in MARKS if role in single}
    # A row counts if something was seen at it. A baseline value repeated on padding is not that.
    seen = (single["treatment"], single["outcome"], *columns.covariates)
    other_outcomes = np.any(
        [np.zeros_like(seen[0].filled), *(c.filled for c in columns.outcomes)], axis=0
    )
    used = np.any([other_outcomes, *(column.filled for column in seen), *marks.values()], axis=0)
    subject, ids = single["id"].labels(as_written=True)
    for role in (role for role in ("id", "time", "start", "stop") if role in single):
        absent = used & (subject < 0 if role == "id" else ~single[role].filled)
        if absent.any():
            single[role].refuse(absent, "has a row without a value", f"Give every row its {role}.")
    audit.columns.append((single["id"].name, "id", f"{len(ids):,} subjects"))
    treatment = read_treatment(single["treatment"], layout, audit)
    outcome, competing = read_outcome(single["outcome"], layout, audit)
    audit.columns += [(single[role].name, role, describe_values(single[role])) for role in marks]
    unmarked = np.zeros(len(used), bool)
    ended = competing | marks.get("ended", unmarked) | columns.competing
    left = marks.get("censored", marks.get("observed", unmarked))
    audit.flow.append(Stage("in the table", len(ids), int((~np.isnan(outcome)).sum())))

    kept, codes = np.unique(subject[used], return_inverse=True)
    blank = ~np.isin(np.arange(len(ids)), kept)
    what = "have no recorded treatment on any row and are left out"
    audit.set_aside("no_treatment", blank, ids, what, "Fill it in to keep them.")
    audit.lose("only empty rows", blank.sum(), 0)
    values = (array[used] for array in (treatment, outcome, ended, left, other_outcomes))
    return Rows(columns, ids[kept].astype(str), np.flatnonzero(used), codes, *values)


def read_treatment(column: Column, layout: Layout, audit: Audit) -> Array:
    """Return each row's treatment as a number: 0 or 1, a level's rank, or a dose in units."""
    if layout.treated:
        treatment = column.among(layout.treated, "treated")
        kind = f"treated if {' or '.join(map(label, layout.treated))}; "
    elif layout.doses:
        treatment = column.ranked(layout.doses, "doses")
        kind = f"doses {' < '.join(map(label, layout.doses))}; "
    elif layout.levels:
        treatment = column.ranked(layout.levels, "levels")
        kind = f"levels {', '.join(map(label, layout.levels))}; "
    elif layout.dose_unit is not None:
        if column.is_text:
            remedy = "For levels, list them in doses=, lowest first, and leave dose_unit out."
            column.refuse(column.filled, "holds text, which has no unit", remedy)
        treatment = column.numbers() / layout.dose_unit
        kind = f"a dose, in units of {layout.dose_unit:g}; "
    else:
        remedy = (
            "Name the values that count as treated with treated=, or list ordered levels with "
            "doses= and others with levels=, or give the unit of a numeric dose with dose_unit=. "
            f"List any code for an unknown value in missing=, as in '{column.name}=9'."
        )
        treatment, kind = column.flags(remedy), ""
    audit.columns.append((column.name, "treatment", kind + describe_values(column)))
    return treatment


MAX_LISTED = 12  # values that a message shows


def read_outcome(column: Column, layout: Layout, audit: Audit) -> tuple[Array, Array]:
    """Return each row's outcome, and whether the row is a competing event."""
    competing = np.zeros(len(column.cells), bool)
    if layout.event:
        event = column.among(layout.event, "event")
        if layout.competing:
            competing = column.among(layout.competing, "competing") == 1
        codes, texts = column.labels()
        non_events = {
            text.casefold(): text for text in texts[np.unique(codes[(event == 0) & ~competing])]
        }
        if len(non_events) > 1:
            audit.warn(
                "several_non_events",
                f"These values of {column.name!r} are all read as no event: "
                f"{', '.join(list(non_events.values())[:MAX_LISTED])}.",
                "If one is the event, add it to event=. If one rules the event out, as death "
                "does, add it to competing=.",
            )
        _question_counts(column, event, competing, layout, audit)
        return event, competing
    answers = column.answers()
    if answers is None and column.is_text:
        column.refuse(
            column.filled,
            f"is the outcome, but holds text ({describe_values(column)})",
            "Name the values that are the event with event=, and any that rule it out with "
            "competing=. For a score, recode it as numbers.",
        )
    outcome = column.numbers() if answers is None else answers
    if layout.count_events and (outcome < 0).any():
        code = f"{column.name}={outcome[outcome < 0][0]:g}"
        remedy = f"Correct it or, if it means no value, add '{code}' to missing=."
        column.refuse(outcome < 0, "counts events, but has a negative number", remedy)
    return outcome, competing


MAX_STATUS_CODES = 3  # a column named like a status, with only 0, 1 and 2, holds codes


def _question_counts(
    column: Column, event: Array, competing: Array, layout: Layout, audit: Audit
) -> None:
    """Warn of a column of counts that is read with event=, by which a 3 counts once."""
    if not layout.count_events or not column.all_numbers:
        return
    numbers = column.numbers()
    values = np.unique(numbers[~np.isnan(numbers) & ~competing])
    status = named_like("status", column.name) and not named_like("amount", column.name)
    coded = len(values) <= MAX_STATUS_CODES and status
    if values[:3].tolist() == [0, 1, 2] and (numbers[event == 1] > 0).all() and not coded:
        audit.warn(
            "events_counted_once",
            f"A row counts as one event at most, although {column.name!r} goes up to "
            f"{values[-1]:g}.",
            "If it holds the number of events, give count_events=true without event=, and its "
            "numbers are added up.",
        )


LAST_TIMES_QUANTILE = 0.95  # later rows are left aside, since the study's end stops them anyway
# A value ends follow-up if this many of its rows, and this share, are their subject's last,
MIN_FINAL_ROWS, MIN_FINAL_SHARE = 5, 0.95
MAX_EVENTLESS_LAST_SHARE = 0.8  # unless nearly every row without an event is a last one too


def question_last_events(rows: Rows, times: Array, audit: Audit) -> None:
    """Warn of a counted event after which rows stop, as they do after death.

    Unless it is named as competing, its subjects seem to leave.
    """
    if not rows.layout.count_events or not rows.layout.event:
        return
    codes, texts = rows.column("outcome").labels()
    last = times == rows.latest(times)[rows.subject]
    early = times < np.quantile(times, LAST_TIMES_QUANTILE)
    counted = (rows.outcome > 0) & ~rows.ended & early
    rows_of_value = np.bincount(codes[counted], None, len(texts))
    last_rows_of_value = np.bincount(codes[counted & last], None, len(texts))
    final = last_rows_of_value >= np.maximum(MIN_FINAL_ROWS, MIN_FINAL_SHARE * rows_of_value)
    # In a table of the times between recurrences, a row without one is always the last.
    eventless_last = last[early & (rows.outcome == 0)]
    eventless_go_on = eventless_last.sum() <= MAX_EVENTLESS_LAST_SHARE * len(eventless_last)
    some_value_recurs = (last_rows_of_value < rows_of_value / 2).any()
    final &= eventless_go_on or some_value_recurs
    if final.any():
        listed = ",".join(texts[final])
        audit.warn(
            "event_read_as_leaving",
            f"Rows stop when {rows.columns.single['outcome'].name!r} is {listed}, which is read "
            "as leaving, so the count goes on as if it had not happened.",
            f"If it ends follow-up, as death does, give competing=[{listed}] too; it is still "
            "counted.",
        )


def from_first_treatment(rows: Rows, times: Array, audit: Audit) -> tuple[Array, Array]:
    """Return the time of each subject's first known treatment, and the rows from then on.

    That time starts the subject's own clock. Those who have no treatment keep no row.
    """
    entry = rows.earliest(times, ~np.isnan(rows.treatment))
    keep = times >= entry[rows.subject]
    what = "have rows before their first known treatment, which count only as earlier history"
    early = (rows.count(~keep & rows.visit) > 0) & np.isfinite(entry)
    warning = audit.set_aside(
        "rows_before_treatment", early, rows.ids, what, "Fill in the treatment to start there."
    )
    audit.lose("before a first treatment", 0, (~keep & ~np.isnan(rows.outcome)).sum(), warning)
    return np.where(np.isfinite(entry), entry, times.min()), keep


def marked_rows(column: Column, role: str) -> Array:
    """Return the rows on which this column says that follow-up stops.

    Besides 0/1, it takes ltmle's "censored" and "uncensored".
    """
    words = set() if column.is_numeric else {text.casefold() for text in column.labels()[1]}
    if role == "ended" or not words or not words <= {"censored", "uncensored", "observed"}:
        return column.flags() == (role != "observed")
    if "censored" in words:
        return column.among(["censored"], role) == 1
    return np.zeros(len(column.cells), bool)


MAX_STATUSES = 10  # with more distinct numbers, one of several outcomes is a measure


def event_test(column: Column) -> Callable[[object], bool] | None:
    """Return a test of whether this outcome's column holds a value, or None for a measure."""
    texts, answers = column.labels()[1], column.answers()
    if column.all_numbers and len(texts) > MAX_STATUSES:
        return None
    keys = {match_key(text) for text in texts}
    if answers is not None:
        keys |= {repr(float(answer)) for answer in np.unique(answers[~np.isnan(answers)])}
    return lambda value: match_key(label(value)) in keys


def require_used(layout: Layout, outcome_layouts: list[Layout]) -> None:
    """Refuse a value of `event` or `competing` that belongs to no outcome."""
    names = [*layout.outcomes, *layout.controls]
    for setting in ("event", "competing"):
        used = {
            match_key(label(value))
            for alone in outcome_layouts
            for value in getattr(alone, setting)
        }
        for value in map(label, getattr(layout, setting)):
            plain = value.rpartition("=")[2].strip()
            if not matches(value, names) and not {match_key(value), match_key(plain)} & used:
                raise InputError(
                    f"{setting} names {value!r}, which is neither an outcome nor a value of one. "
                    f"{suggest(value, names)} For one outcome's value, write NAME=VALUE."
                )
