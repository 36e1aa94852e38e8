"""Finds the row that names the columns, below any title."""

from __future__ import annotations

from collections.abc import Sequence

from deepinc.data.io.request import Request

PREAMBLE = 50  # the header is sought in this many rows


def find_header(rows: Sequence[Sequence[str]], request: Request) -> tuple[int, tuple[int, int]]:
    """The header's position, and a merit by which to compare ways of splitting the rows.

    It is the row with the most wanted names. Without any, it is the first row that is filled
    about as far as most rows are, which a title is not.
    """
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    found = [len({request.match(cell) for cell in row} - {None}) for row in filled]
    if any(found):
        best = max(range(len(rows)), key=lambda i: (found[i], len(set(filled[i])), -i))
        return best, (found[best], len(set(filled[best])))
    widths = sorted(len(row) for row in filled if row) or [0]
    usual = widths[len(widths) // 2]
    # The header may lack the name of a first column of row numbers.
    least = usual - 1 if usual > 3 else usual
    full = (i for i, row in enumerate(rows) if len(row) >= usual and len(filled[i]) >= least)
    best = next(full, 0)
    alike = sum(len(row) == len(rows[best]) for row in rows[best:])
    return best, (0, alike * (len(rows[best]) - 1))
