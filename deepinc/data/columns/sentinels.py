"""Finds codes such as -99 or 9999, which stand for a missing value and would be read as one."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.layout import Layout

_CODE = re.compile(r"-?(9*[5-9]|7{2,}|8{2,}|6{3,})(\.9+)?|-[1-4]|-1{2,}|-10{2,}")
_TAIL = 12  # distinct values, at each end, among which codes are sought


def sentinel_warnings(
    suspects: Sequence[Column], others: Sequence[Column], layout: Layout
) -> list[str]:
    """`others` are not searched, but missing= would blank their values too."""
    numbers = {c.name: c.numbers() for c in (*suspects, *others) if c.all_numbers}
    found = {c.name: _codes(numbers[c.name]) for c in suspects if c.name in numbers}
    warnings = []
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
            remedy = f"empty those cells, since missing= would blank real values in {real[0]!r} too"
        warnings.append(
            f"Column {name!r} holds {listed.replace(',', ' and ')} in {cells.sum():,} row(s), far "
            f"outside the rest ({rest.min():.4g} to {rest.max():.4g}). If that means no value, "
            f"{remedy}."
        )
    return warnings


def _codes(numbers: Array) -> list[float]:
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)

    def run(ends: Array) -> int:
        """How many values in a row look like codes, counting from one end."""
        alike = [bool(_CODE.fullmatch(f"{value:.7g}")) for value in ends[:_TAIL]]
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
