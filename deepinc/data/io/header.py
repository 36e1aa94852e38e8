"""Finds the row that names the columns, below any title."""

from __future__ import annotations

from collections.abc import Sequence

from deepinc.data.io.request import Request

PREAMBLE = 50  # the header is sought in this many rows


MAX_NARROW_WIDTH = 3  # in so narrow a table, a row that lacks a cell may well be a title


def find_header(rows: Sequence[Sequence[str]], request: Request) -> tuple[int, tuple[int, int]]:
    """Return the header's position, and a merit by which to compare ways of splitting the rows.

    It is the row with the most wanted names. Without any, it is the first row that is filled
    about as far as most rows are, which a title is not.
    """
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    wanted_names = [len({request.match(cell) for cell in row} - {None}) for row in filled]
    if any(wanted_names):
        best = max(range(len(rows)), key=lambda i: (wanted_names[i], len(set(filled[i])), -i))
        return best, (wanted_names[best], len(set(filled[best])))
    widths = sorted(len(row) for row in filled if row) or [0]
    usual = widths[len(widths) // 2]
    # The header may lack the name of a first column of row numbers.
    min_filled = usual - 1 if usual > MAX_NARROW_WIDTH else usual
    full = (i for i, row in enumerate(rows) if len(row) >= usual and len(filled[i]) >= min_filled)
    best = next(full, 0)
    alike = sum(len(row) == len(rows[best]) for row in rows[best:])
    return best, (0, alike * (len(rows[best]) - 1))
