"""Turns a wide table (A_1, A_2, ...) into a long one."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.columns.column import label
from deepinc.data.layout import Layout
from deepinc.data.names import find, fold, matches, stub_of, tidy
from deepinc.errors import InputError, suggest


def lengthen(frame: pd.DataFrame, layout: Layout, extra: list[str]) -> tuple[pd.DataFrame, Layout]:
    """Roles name stubs, such as A for A_1. A column without a time is repeated on every row."""
    columns = list(frame.columns)
    times = list(_family(str(layout.treatment), columns, layout))
    if not times:
        raise InputError(
            "In a wide table, treatment names the stub of columns such as A_1 and A_2, but none "
            f"starts with {layout.treatment!r} and ends in a time. If the times are labels, list "
            f"them in time_order=. {suggest(str(layout.treatment), columns)}"
        )
    limits.require_within(
        len(times) * len(frame), limits.ROWS, "Rows once made long", "Use a sample."
    )
    stubs = [layout.treatment, layout.outcome, layout.ended, layout.censored, layout.observed]
    families = {
        tidy(stub): family
        for stub in (*stubs, *layout.covariates, *extra)
        if stub is not None and (family := _family(stub, columns, layout))
    }
    for stub, family in families.items():
        _check_times(stub, family, times, stub == tidy(layout.outcome), columns)
    _refuse_single_times(layout, families, times, columns)
    if tidy(layout.outcome) not in families:  # one outcome, measured at the end
        outcome = find(layout.outcome, "outcome", columns)
        families[outcome] = {times[-1]: outcome}
    for role in ("censored", "observed", "ended"):
        if (name := getattr(layout, role)) is not None and tidy(name) not in families:
            raise InputError(
                f"In a wide table, {role} needs a column for each time, such as {name}_{times[0]}."
            )

    used = {name for family in families.values() for name in family.values()}
    used -= {column for name in layout.baseline for column in matches(name, columns)}
    fixed = frame.loc[:, ~frame.columns.isin(used)]
    subject, time = layout.id or "(row)", layout.time or "(time)"
    if layout.id is None:
        fixed = fixed.assign(**{subject: frame.index})
    long = fixed.iloc[np.tile(np.arange(len(frame)), len(times))].copy()
    long[time] = np.repeat(times, len(frame))
    empty = pd.Series(np.nan, index=frame.index)
    for stub, family in families.items():
        long[stub] = pd.concat([frame[family[t]] if t in family else empty for t in times]).array
    return long, replace(layout, id=subject, time=time)


def _family(stub: str, columns: list[str], layout: Layout) -> dict[str, str]:
    """The stub's column at each time, in order."""
    order = {fold(label(time)): label(time) for time in layout.time_order}
    suffix = "|".join(map(re.escape, order)) or r"\d+"
    for flags in (re.NOFLAG, re.IGNORECASE):
        pattern = re.compile(rf"{re.escape(tidy(stub))}[_. -]?((?i:{suffix}))", flags)
        found = [(match[1], name) for name in columns if (match := pattern.fullmatch(name))]
        family = {order[fold(time)] if order else str(int(time)): name for time, name in found}
        if len(family) < len(found):
            raise InputError(
                f"Two of the columns {[n for _, n in found]} stand for one time. Rename one."
            )
        if family:
            times = list(order.values()) or sorted(family, key=int)
            return {time: family[time] for time in times if time in family}
    return {}


def _refuse_single_times(
    layout: Layout, families: dict[str, dict[str, str]], times: list[str], columns: list[str]
) -> None:
    """One time's column, repeated on every row, would show each step its future."""
    for name in layout.covariates:
        if tidy(name) not in families and matches(name, columns):
            raise InputError(
                f"In a wide table, covariates are stubs, such as L for L_{times[0]}, but {name!r} "
                "is one column. Give its stub, or name it in baseline if it was known at the "
                "start."
            )
    later = {name for family in families.values() for t, name in family.items() if t != times[0]}
    for name in layout.baseline:
        if later & {*matches(name, columns)}:
            raise InputError(
                f"{name!r} was measured after the first time. Remove it from baseline."
            )
    for name in matches(layout.outcome, columns):
        if name in [
            column
            for t, column in _family(stub_of(name), columns, layout).items()
            if t in times[:-1]
        ]:
            raise InputError(
                f"The outcome {name!r} comes before the last treatment. Name the stub, "
                f"{stub_of(name)!r}, and choose the time with horizons=."
            )


def _check_times(
    stub: str, family: dict[str, str], times: list[str], outcome: bool, columns: list[str]
) -> None:
    if plain := matches(stub, columns):
        raise InputError(
            f"{stub!r} could mean the column {plain[0]!r} or the columns {list(family.values())}. "
            "Rename one."
        )
    if stray := [name for time, name in family.items() if time not in times]:
        order = "the outcome that follows" if outcome else "what goes with"
        raise InputError(
            f"Column {stray[0]!r} has no treatment at its time; the treatment's times are "
            f"{times}. Give {order} a treatment that treatment's number, or rename the column to "
            "use it as a baseline column."
        )
