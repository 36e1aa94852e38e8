"""Codes several yes/no treatments as one, whose levels are their combinations: none, a, b, a+b."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.names import fold

PART = "drug"  # the role of each of them, among a study's columns
NONE = "none"  # the level at which none of them is taken


def joint_name(names: Sequence[str]) -> str:
    """Return the name that the combined treatment has in messages."""
    return " or ".join(names)


def combined(names: Sequence[str], taken: Sequence[Array]) -> tuple[list[str], Array]:
    """Return the combinations that occur, and each row's position among them.

    `taken` has 1, 0 or NaN for each of `names`, and a row with any NaN gets NaN. Single treatments
    come before combinations.
    """
    code = np.sum([is_on * 2**k for k, is_on in enumerate(taken)], axis=0)  # a bit for each
    occurring = np.unique(code[~np.isnan(code)]).astype(int).tolist()
    occurring.sort(key=lambda bits: (bits.bit_count(), bits))
    position = np.full(len(code), np.nan)
    levels: list[str] = []
    for bits in occurring:
        position[code == bits] = len(levels)
        levels.append("+".join(name for k, name in enumerate(names) if bits >> k & 1) or NONE)
    return levels, position


def has_part(level: str, name: str) -> bool:
    """Say whether a level, such as a+b, includes the treatment of this name."""
    return f"+{fold(name)}+" in f"+{fold(level)}+"
