"""States the sizes past which a table is refused, before it can exhaust memory."""

from deepinc.errors import InputError

BYTES = 4_000_000_000
ROWS = 40_000_000
GRID = 40_000_000  # subjects x steps
REFINED = 10_000_000  # the same, up to which steps are divided unasked
STEPS = 2_000
COLUMNS = 1_000  # covariates, with one for each category
LEVELS = 200  # categories in one column
GROUPS = 20  # subgroups
CELLS = 300_000_000  # numbers in one array, such as subjects x horizons x deltas
HISTORY = 600_000_000  # subjects x steps x (covariates + 10)


def require_within(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a count that is past its limit. `what` names the things counted."""
    if count > limit:
        raise InputError(f"{what}: {count:,} is past the limit of {limit:,}. {remedy}")


def require_size(rows: int = 0, size: int = 0) -> None:
    """Refuse a table with too many rows, or with too many bytes (`size`) once unpacked."""
    require_within(rows, ROWS, "Rows in the table", "Use a sample of subjects.")
    require_within(
        size, BYTES, "Bytes once unpacked", "Save fewer columns, or a sample of subjects."
    )
