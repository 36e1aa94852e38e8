"""Turns a wide table (A_1, A_2, ...) into a long one, unless its columns may be out of order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.columns.typed import typed_columns
from deepinc.data.columns.values import label
from deepinc.data.layout import MARKS, Layout
from deepinc.data.names import find, fold, matches, stub_of, stub_pattern, tidy
from deepinc.errors import InputError, suggest

# The columns that share a stub, by their time and in order: {"1": "A_1", "2": "A_2"} for A.
Family = dict[str, str]


def lengthen(
    frame: pd.DataFrame, layout: Layout, extra: list[str], audit: Audit
) -> tuple[pd.DataFrame, Layout]:
    """Return the table in long form, and the layout that fits it.

    Roles name stubs, such as A for A_1, and `extra` has any further stubs. A column without a time
    is repeated on every row.
    """
    given_layout = layout
    further_outcomes = [*map(tidy, (*layout.outcomes[1:], *layout.controls))]
    extra = [*extra, *layout.treatments[1:], *filter(None, [layout.propensity])]
    layout = replace(layout, treatment=layout.treatments[0], outcome=layout.outcomes[0])
    columns, treatment, outcome = list(frame.columns), tidy(layout.treatment), tidy(layout.outcome)
    marks = [tidy(name) for role in MARKS if (name := getattr(layout, role)) is not None]
    families = {
        stub: family
        for stub in (treatment, *marks, *map(tidy, (*layout.covariates, *extra)), outcome)
        if (family := _family_of(stub, columns, layout.time_order))
    }
    times = _step_times(families, layout, columns, audit)
    limits.require_within(
        len(times) * len(frame), limits.ROWS, "Rows once made long", "Use a sample."
    )

    labels = times
    if outcome in families and (shifted := _shifted_outcome(families, outcome, times, frame)):
        audit.notes.append(
            f"{shifted[times[0]]!r} is read as the outcome of the first step, and so on; the steps "
            "take the outcome's numbers."
        )
        families[outcome], labels = shifted, [str(int(time) + 1) for time in times]
    for stub, family in families.items():
        _check_times(stub, family, times, stub == outcome, columns)
        if stub not in marks and times[-1] not in family:
            audit.warn(
                "unaligned_columns",
                f"There is no {_name_at(family, times[-1])!r}, so the numbers may not line up. "
                f"{next(iter(family.values()))!r} is taken to be known "
                f"{'after' if stub == outcome else 'before'} the treatment with its number.",
                "If it is not, renumber the columns so that those of one step share a number.",
            )
    _refuse_single_times(layout, families, times, columns)
    _question_order(layout, families, frame, audit)
    if outcome not in families:  # one outcome, measured at the end
        if not matches(outcome, columns):
            raise InputError(
                f"No column is {outcome!r}, or that stub with a number at its end. If the times "
                f"are labels such as 2m, list them in time_order=. {suggest(outcome, columns)}"
            )
        final = find(outcome, "outcome", columns)
        families[final] = {times[-1]: final}

    for stub in further_outcomes:
        if family := _family_of(stub, columns, layout.time_order):
            shifted = _shifted_outcome(families | {stub: family}, stub, times, frame)
            families[stub] = shifted or family
            _check_times(stub, families[stub], times, True, columns)
        else:
            final = find(stub, "outcome", columns)
            families[final] = {times[-1]: final}
    long, subject, time = _stacked(frame, layout, families, times, labels)
    if treatment not in families:
        long = _without_padding(long, layout, families, len(times))
    return long, replace(given_layout, id=subject, time=time)


def _stacked(
    frame: pd.DataFrame,
    layout: Layout,
    families: dict[str, Family],
    times: list[str],
    labels: list[str],
) -> tuple[pd.DataFrame, str, str]:
    """Return a row for each time and subject, and the names of the columns of ids and times."""
    columns = list(frame.columns)
    used = {name for family in families.values() for name in family.values()}
    used -= {column for name in layout.baseline for column in matches(name, columns)}
    fixed = frame.loc[:, ~frame.columns.isin(used)]
    subject, time = layout.id or "(row)", layout.time or "(time)"
    if layout.id is None:
        fixed = fixed.assign(**{subject: frame.index})
    long = fixed.iloc[np.tile(np.arange(len(frame)), len(times))].copy()
    long[time] = np.repeat(labels, len(frame))
    empty = pd.Series(np.nan, index=frame.index)
    for stub, family in families.items():
        long[stub] = pd.concat([frame[family[t]] if t in family else empty for t in times]).array
    return long, subject, time


def _without_padding(
    long: pd.DataFrame, layout: Layout, families: dict[str, Family], steps: int
) -> pd.DataFrame:
    """Drop each subject's rows after the last on which some stub has a value.

    A single column of treatment is copied onto them, and must not show that the subject was there.
    """
    stubs = [stub for stub in families if not matches(stub, layout.codes)]
    columns = typed_columns(long, stubs, layout, Audit()).values()
    filled = np.any([column.filled for column in columns], axis=0).reshape(steps, -1)
    filled[0] = True
    return long[np.logical_or.accumulate(filled[::-1])[::-1].ravel()]


def _step_times(
    families: dict[str, Family], layout: Layout, columns: list[str], audit: Audit
) -> list[str]:
    """Return the treatment's times or, if it is a single column, those of the other stubs.

    In that case, any of the outcome's columns that `baseline` names is taken out of `families`.
    """
    treatment, outcome = tidy(layout.treatment), tidy(layout.outcome)
    if treatment in families:
        return list(families[treatment])
    if not matches(treatment, columns):
        raise InputError(
            "In a wide table, treatment names one column, or the stub of columns such as A_1 and "
            f"A_2, but none starts with {layout.treatment!r} and ends in a time. If the times are "
            f"labels, list them in time_order=. {suggest(treatment, columns)}"
        )
    if len(_family_of(stub_of(treatment), columns, layout.time_order)) > 1:
        audit.warn(
            "fixed_treatment",
            f"{treatment!r} is read as one treatment for all of follow-up.",
            f"If it changes, name its stub, {stub_of(treatment)!r}.",
        )
    if outcome in families:
        before = {column for name in layout.baseline for column in matches(name, columns)}
        families[outcome] = {t: c for t, c in families[outcome].items() if c not in before}
    numbered = not layout.time_order and all(families.values())
    times = list(next(iter(families.values()), None) or ["1"])
    if numbered and outcome in families and not _numbered_one_later(families, outcome, times):
        times = sorted({time for family in families.values() for time in family}, key=int)
    return times


def _numbered_one_later(families: dict[str, Family], outcome: str, times: list[str]) -> bool:
    """Say whether the outcome's numbers run one past those of the other stubs."""
    return int(list(families[outcome])[-1]) == int(times[-1]) + 1


def _shifted_outcome(
    families: dict[str, Family], outcome: str, times: list[str], frame: pd.DataFrame
) -> Family:
    """Return the outcome's columns by step if they are numbered one higher, and else nothing.

    That is the order A_0, Y_1, A_1, Y_2.
    """
    family, columns = families[outcome], list(frame.columns)
    if not all(time.isdigit() for time in times):
        return {}
    following = [str(int(time) + 1) for time in times]
    if list(family) == [times[0], *following]:
        # A further first column could follow the first treatment, unless its place says not.
        first_outcome, first_treatment = family[times[0]], next(iter(families.values()))[times[0]]
        grouped = columns.index(family[following[0]]) == columns.index(first_outcome) + 1
        if (grouped or columns.index(first_outcome) > columns.index(first_treatment)) and frame[
            first_outcome
        ].nunique() > 1:
            return {}
    elif list(family) != following:
        return {}
    return {time: family[later] for time, later in zip(times, following, strict=True)}


def _family_of(stub: str, columns: Sequence[str], time_order: Sequence[object]) -> Family:
    """Return the columns whose names are this stub and a time."""
    order = {fold(label(time)): label(time) for time in time_order}
    # Try the strictest reading first: the time at the end of the name, and the case as given.
    for inner in (False, True):
        for flags in (re.NOFLAG, re.IGNORECASE):
            pattern = re.compile(stub_pattern(tidy(stub), list(order), inner), flags)
            matched = [(pattern.fullmatch(name), name) for name in columns]
            timed = [(next(filter(None, m.groups())), name) for m, name in matched if m]
            family = {order[fold(time)] if order else str(int(time)): name for time, name in timed}
            if len(family) < len(timed):
                raise InputError(
                    f"Two of the columns {[n for _, n in timed]} stand for one time. Rename one."
                )
            if family and not (inner and stub in columns):
                times = list(order.values()) or sorted(family, key=int)
                return {time: family[time] for time in times if time in family}
    return {}


def _name_at(family: Family, time: str) -> str:
    """Return what the family's column at this time would be called."""
    known, name = list(family.items())[-1]
    head, _, tail = name.rpartition(known)
    return head + time + tail


def _refuse_single_times(
    layout: Layout, families: dict[str, Family], times: list[str], columns: list[str]
) -> None:
    """Refuse a single column that, repeated on every row, would show a step its future."""
    for name in layout.covariates:
        if tidy(name) not in families and matches(name, columns) and len(times) > 1:
            raise InputError(
                f"In a wide table, covariates are stubs, such as L for L_{times[0]}, but {name!r} "
                "is one column. Give its stub, or name it in baseline if it was known at the "
                "start."
            )
    for role in MARKS:
        if (mark := getattr(layout, role)) and tidy(mark) not in families and len(times) > 1:
            raise InputError(
                f"In a wide table, {role} needs a column for each time, such as {mark}_{times[0]}."
            )
    later = {name for family in families.values() for t, name in family.items() if t != times[0]}
    later |= set(families.get(tidy(layout.outcome), {}).values())
    for name in layout.baseline:
        if later & {*matches(name, columns)}:
            raise InputError(
                f"{name!r} was measured after the first time. Remove it from baseline."
            )
    for name in matches(layout.outcome, columns):
        siblings = _family_of(stub_of(name), columns, layout.time_order)
        if name in [column for t, column in siblings.items() if t in times[:-1]]:
            raise InputError(
                f"The outcome {name!r} comes before the last treatment. Name the stub, "
                f"{stub_of(name)!r}, and choose the time with horizons=."
            )


MAX_STATUS_VALUES = 3  # no event, the event and a competing one; with more, it is a measure


def _question_order(
    layout: Layout, families: dict[str, Family], frame: pd.DataFrame, audit: Audit
) -> None:
    """Warn where a single column, which has no number, may be misplaced in time."""
    treatment, outcome, columns = tidy(layout.treatment), tidy(layout.outcome), list(frame.columns)
    numbered = outcome not in families and len(_family_of(stub_of(outcome), columns, ())) > 1
    if numbered and frame[find(outcome, "outcome", columns)].nunique() <= MAX_STATUS_VALUES:
        audit.warn(
            "status_as_final_outcome",
            f"{outcome!r} is read as a final outcome, so anyone whose rows stop earlier counts as "
            "having left.",
            f"If it is an event, name its stub, {stub_of(outcome)!r}.",
        )
    if treatment in families:
        return
    if "0" in families.get(outcome, {}) and frame[families[outcome]["0"]].nunique() > 1:
        audit.warn(
            "outcome_at_baseline",
            f"{families[outcome]['0']!r} is read as an outcome of {treatment!r}.",
            "If it was measured before the treatment, name it in baseline=, or it will confound "
            "the effect.",
        )
    first_covariates = [
        next(iter(families[s].items())) for s in map(tidy, layout.covariates) if s in families
    ]
    first_time = next(iter(next(iter(families.values()), {})), None)
    if late := [name for time, name in first_covariates if time == first_time != "0"]:
        audit.warn(
            "late_covariate",
            f"{late[0]!r} is taken to be known before {treatment!r}.",
            "If it was measured after it, it hides part of the effect: number it with the next "
            "step, or leave its stub out.",
        )


def _check_times(
    stub: str, family: Family, times: list[str], is_outcome: bool, columns: list[str]
) -> None:
    """Refuse a stub that is also a column's name, or has a time that the treatment lacks."""
    if plain := matches(stub, columns):
        raise InputError(
            f"{stub!r} could mean the column {plain[0]!r} or the columns {list(family.values())}. "
            "Rename one."
        )
    if unmatched := [name for time, name in family.items() if time not in times]:
        order = "the outcome that follows" if is_outcome else "what goes with"
        raise InputError(
            f"Column {unmatched[0]!r} has no treatment at its time; the treatment's times are "
            f"{times}. Give {order} a treatment that treatment's number, or rename the column to "
            "use it as a baseline column."
        )
