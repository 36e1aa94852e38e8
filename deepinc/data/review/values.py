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
MAX_VALUES = 200_000  # of a longer column, a sample is looked at
MAX_NEGATIVE_SHARE = 0.01  # with more, the measure has a sign, and 0 is an ordinary value
MIN_ZEROS, MIN_ZERO_RATIO = 5, 0.005  # fewer zeros, against the other values, are no heap
MIN_DISTANCE_FROM_ZERO = 3.0  # standard deviations, at which a measure could hardly be 0


def question_second_cluster(column: Column, columns: Columns, audit: Audit) -> None:
    """Warn of a heap at 0 below a measure, or of values that seem to be in two units."""
    audit.look_for("zero_heap", "a heap at 0 that stands for no result")
    audit.look_for("two_units", "a measure that is in two units")
    values = column.numbers()[:: 1 + len(column.cells) // MAX_VALUES]
    zeros, rest = (values == 0).sum(), np.sort(values[values > 0])
    if len(np.unique(rest)) < MEASURE_VALUES or (values < 0).mean() > MAX_NEGATIVE_SHARE:
        return
    serious = column is columns.single["outcome"]
    heap = zeros >= max(MIN_ZEROS, MIN_ZERO_RATIO * len(rest))
    if heap and rest.mean() > MIN_DISTANCE_FROM_ZERO * rest.std():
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


# Two groups are two units if their logarithms lie this many times their summed spreads apart (one
# normal group that is cut in two gives 1.3), and they differ as much as pounds and kilograms.
MIN_SEPARATION, MIN_UNIT_RATIO = 2.4, 2.1
MIN_GROUP_SIZE, MIN_GROUP_SHARE = 20, 0.02  # a smaller group is a few outliers
MIN_GROUP_VALUES = 10  # distinct ones; with fewer, the group is a code or a limit of detection


def _two_clusters(logs: Array) -> int | None:
    """Return where these sorted values split into two groups well apart, or None."""
    sizes = np.arange(1, len(logs))
    sums = np.cumsum(logs - logs.mean())[:-1]
    split = int(np.argmax(sums**2 / sizes / sizes[::-1])) + 1  # the most variance between them
    low, high = logs[:split], logs[split:]
    if min(len(low), len(high)) < max(MIN_GROUP_SIZE, MIN_GROUP_SHARE * len(logs)):
        return None
    varied = min(len(np.unique(low)), len(np.unique(high))) >= MIN_GROUP_VALUES
    gap = high.mean() - low.mean()
    apart = gap > max(np.log(MIN_UNIT_RATIO), MIN_SEPARATION * (low.std() + high.std()))
    return split if varied and apart else None


def question_sentinels(
    suspects: Sequence[Column], others: Sequence[Column], layout: Layout, audit: Audit
) -> None:
    """Warn of codes such as -99, which stand for a missing value and would be read as a number.

    `others` are not searched, but missing= would blank their values too.
    """
    numbers = {c.name: c.numbers() for c in (*suspects, *others) if c.all_numbers}
    sentinels = {c.name: _sentinels(numbers[c.name]) for c in suspects if c.name in numbers}
    audit.look_for("sentinel", "codes such as -99 that stand for a missing value")
    for name, codes in sentinels.items():
        if not codes:
            continue
        listed, coded = ",".join(f"{code:.12g}" for code in codes), np.isin(numbers[name], codes)
        rest = numbers[name][~coded & ~np.isnan(numbers[name])]
        real_in = []  # the columns in which such a value is no code
        for other, values in numbers.items():
            ordinary = [code for code in codes if code not in sentinels.get(other, ())]
            if np.isin(values, ordinary).any():
                real_in.append(other)
        remedy = f"add {listed} to missing=" if layout.missing else f"give missing=[{listed}]"
        if real_in:
            entries = ", ".join(f"'{name}={code:.12g}'" for code in codes)
            remedy = (
                f"add {entries} to missing=, since {real_in[0]!r} has such values that are real"
            )
        audit.warn(
            "sentinel",
            f"Column {name!r} holds {listed.replace(',', ' and ')} in {coded.sum():,} row(s), far "
            f"outside the rest ({rest.min():.4g} to {rest.max():.4g}).",
            f"If that means no value, {remedy}.",
            serious=True,
        )


TAIL_VALUES = 12  # distinct values, at each end, among which codes are sought


def _sentinels(numbers: Array) -> list[float]:
    """Return the values at either end that are written like codes, and lie apart from the rest."""
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)

    def leading_codes(ordered: Array) -> int:
        """Count the values in a row that look like codes, from the first on."""
        like_code = [bool(_SENTINEL.fullmatch(f"{value:.7g}")) for value in ordered[:TAIL_VALUES]]
        return [*like_code, False].index(False)

    sentinels: list[float] = []
    lows, highs = leading_codes(values), leading_codes(values[::-1])
    for side, at_this_end, at_other_end in ((1, lows, highs), (-1, highs, lows)):
        ordered, ordered_counts = values[::side], counts[::side]
        for size in range(min(at_this_end, len(values) - 2), 0, -1):
            # A code at the other end must not stretch the range of the rest.
            rest = ordered[size : len(values) - at_other_end]
            if len(rest) < 2:
                rest = ordered[size:]
            if _apart(ordered[size - 1], ordered_counts[:size].sum(), rest):
                sentinels += ordered[:size].tolist()
                break
    return sorted(sentinels)


# The gap between a code and the rest, as a share of their range and in spacings of their tail.
WIDE_GAP_SHARE, WIDE_GAP_SPACINGS = 0.5, 3
NARROW_GAP_SHARE, NARROW_GAP_SPACINGS = 0.1, 5
MIN_CODE_ROWS = 3  # a code recurs, where a true outlier seldom does
MAX_SCALE_VALUES = 5  # with so few other values, -1 may be the bottom of a scale such as -1, 0, 1


def _apart(code: float, count: int, rest: Array) -> bool:
    """Say whether a value on `count` rows lies far enough from the rest to be a code.

    `rest` starts with the value that is nearest to the code.
    """
    gap, span = abs(rest[0] - code), np.ptp(rest)
    spacing = np.abs(np.diff(rest[:TAIL_VALUES])).max()
    several_digits, recurs = abs(code) > 9, count >= MIN_CODE_ROWS
    wide_gap = gap > max(WIDE_GAP_SHARE * span, WIDE_GAP_SPACINGS * spacing)
    if wide_gap and (several_digits or recurs):
        return True
    if code < 0 <= rest.min():  # the only negative value
        return count > 1 and (code < -1 or len(rest) > MAX_SCALE_VALUES)
    narrow_gap = gap > max(NARROW_GAP_SHARE * span, NARROW_GAP_SPACINGS * spacing)
    return narrow_gap and several_digits and recurs
