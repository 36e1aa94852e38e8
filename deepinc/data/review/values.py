"""Finds numbers that are not what they seem: codes for no value, and a second unit."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.layout import Layout
from deepinc.data.timeline import Columns

_SENTINEL = re.compile(r"-?(9*[5-9]|7{2,}|8{2,}|6{3,})(\.9+)?|-[1-4]|-1{2,}|-10{2,}")
MEASURE_VALUES = 30  # distinct ones, from which a column is a measure and no scale or count
_FAR_FROM_ZERO = 3.0  # standard deviations, at which a measure could hardly be 0
# Two groups are two units if their logarithms lie this many times their summed spreads apart (one
# normal group that is cut in two gives 1.3), and they differ as much as pounds and kilograms.
_APART, _LEAST_UNIT_RATIO = 2.4, 2.1
_TAIL = 12  # distinct values, at each end, among which codes are sought
_MOST_VALUES = 200_000  # of a longer column, a sample is looked at


def question_second_cluster(column: Column, columns: Columns, audit: Audit) -> None:
    """Warn of a heap at 0 below a measure, or of values that seem to be in two units."""
    audit.look_for("zero_heap", "a heap at 0 that stands for no result")
    audit.look_for("two_units", "a measure that is in two units")
    values = column.numbers()[:: 1 + len(column.cells) // _MOST_VALUES]
    zeros, rest = (values == 0).sum(), np.sort(values[values > 0])
    if len(np.unique(rest)) < MEASURE_VALUES or (values < 0).mean() > 0.01:
        return
    serious = column is columns.single["outcome"]
    if zeros >= max(5, len(rest) / 200) and rest.mean() > _FAR_FROM_ZERO * rest.std():
        audit.warn(
            "zero_heap",
            f"Column {column.name!r} is 0 in {zeros / (zeros + len(rest)):.1%} of its values, far "
            f"below the rest, which average {rest.mean():.4g}.",
            f"If 0 means no result, add '{column.name}=0' to missing=.",
            serious=serious,
        )
    if (split := _two_clusters(np.log(rest))) is not None:
        remedy = "If they are in two units, convert one of them."
        if columns.layout.has_records:
            remedy = (
                "If they are in two units, name that column as their table's unit, and give their "
                "definition the factor, as in convert: ['mg/dL * 0.02586']."
            )
        audit.warn(
            "two_units",
            f"The values of {column.name!r} fall into two groups: {split / len(rest):.0%} around "
            f"{np.median(rest[:split]):.3g}, and the rest around {np.median(rest[split:]):.3g}.",
            remedy,
            serious=serious,
        )


def _two_clusters(logs: Array) -> int | None:
    """Where these sorted values split into two groups that lie well apart, if they do."""
    sizes = np.arange(1, len(logs))
    sums = np.cumsum(logs - logs.mean())[:-1]
    split = int(np.argmax(sums**2 / sizes / sizes[::-1])) + 1  # the most variance between them
    low, high = logs[:split], logs[split:]
    if min(len(low), len(high)) < max(20, 0.02 * len(logs)):
        return None
    varied = min(len(np.unique(low)), len(np.unique(high))) >= MEASURE_VALUES / 3
    gap = high.mean() - low.mean()
    apart = gap > max(np.log(_LEAST_UNIT_RATIO), _APART * (low.std() + high.std()))
    return split if varied and apart else None


def question_sentinels(
    suspects: Sequence[Column], others: Sequence[Column], layout: Layout, audit: Audit
) -> None:
    """Warn of codes such as -99, which stand for a missing value and would be read as a number.

    `others` are not searched, but missing= would blank their values too.
    """
    numbers = {c.name: c.numbers() for c in (*suspects, *others) if c.all_numbers}
    found = {c.name: _sentinels(numbers[c.name]) for c in suspects if c.name in numbers}
    audit.look_for("sentinel", "codes such as -99 that stand for a missing value")
    for name, codes in found.items():
        if not codes:
            continue
        listed, cells = ",".join(f"{code:.12g}" for code in codes), np.isin(numbers[name], codes)
        rest = numbers[name][~cells & ~np.isnan(numbers[name])]
        real = [
            other
            for other, values in numbers.items()
            if np.isin(values, [code for code in codes if code not in found.get(other, ())]).any()
        ]
        remedy = f"add {listed} to missing=" if layout.missing else f"give missing=[{listed}]"
        if real:
            own = ", ".join(f"'{name}={code:.12g}'" for code in codes)
            remedy = f"add {own} to missing=, since {real[0]!r} has such values that are real"
        audit.warn(
            "sentinel",
            f"Column {name!r} holds {listed.replace(',', ' and ')} in {cells.sum():,} row(s), far "
            f"outside the rest ({rest.min():.4g} to {rest.max():.4g}).",
            f"If that means no value, {remedy}.",
            serious=True,
        )


def _sentinels(numbers: Array) -> list[float]:
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)

    def run(ends: Array) -> int:
        """How many values in a row look like codes, counting from one end."""
        alike = [bool(_SENTINEL.fullmatch(f"{value:.7g}")) for value in ends[:_TAIL]]
        return [*alike, False].index(False)

    found: list[float] = []
    lows, highs = run(values), run(values[::-1])
    for side, most, other in ((1, lows, highs), (-1, highs, lows)):
        ordered, times = values[::side], counts[::side]
        for size in range(min(most, len(values) - 2), 0, -1):
            # A code at the other end must not stretch the range of the rest.
            rest = (
                ordered[size : len(values) - other]
                if len(values) - other - size > 1
                else ordered[size:]
            )
            if _apart(ordered[size - 1], times[:size].sum(), rest):
                found += ordered[:size].tolist()
                break
    return sorted(found)


def _apart(code: float, count: int, rest: Array) -> bool:
    """`rest` starts with the value that is nearest to the code."""
    gap, span = abs(rest[0] - code), np.ptp(rest)
    spacing = np.abs(np.diff(rest[:_TAIL])).max()
    if gap > max(span / 2, 3 * spacing) and (abs(code) > 9 or count >= 3):
        return True
    if code < 0 <= rest.min():  # the only negative value; -1, 0, 1 is a scale
        return count >= 2 and (code < -1 or len(rest) > 5)
    return count >= 3 and abs(code) > 9 and gap > max(span / 10, 5 * spacing)
