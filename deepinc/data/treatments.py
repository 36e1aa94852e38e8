"""Several yes/no treatments as one, whose levels are their combinations: none, a, b and a+b."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.names import fold

PART = "drug"  # the role of each of them, among a study's columns
NONE = "none"


def joint_name(names: Sequence[str]) -> str:
    return " or ".join(names)


def combined(names: Sequence[str], taken: Sequence[Array]) -> tuple[list[str], Array]:
    """The levels that occur, and each row's position among them, or NaN if a part is missing.

    `taken` has 1, 0 or NaN for each of `names`. Single treatments come before combinations.
    """
    code = np.sum([part * 2**k for k, part in enumerate(taken)], axis=0)
    occurring = np.unique(code[~np.isnan(code)]).astype(int).tolist()
    occurring.sort(key=lambda bits: (bits.bit_count(), bits))
    position = np.full(len(code), np.nan)
    levels: list[str] = []
    for bits in occurring:
        position[code == bits] = len(levels)
        levels.append("+".join(name for k, name in enumerate(names) if bits >> k & 1) or NONE)
    return levels, position


def has_part(level: str, name: str) -> bool:
    """Whether a level, such as a+b, holds the treatment of this name."""
    return f"+{fold(name)}+" in f"+{fold(level)}+"
