"""The types and small helpers that every stage shares. Arrays over time are (n, T, ...)."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Label = int | float | str
OutcomeKind = Literal["continuous", "binary", "risk"]


def lag(values: Array, first: float = 0) -> Array:
    """Return the values one step later, with `first` at the first step."""
    return np.concatenate([np.full_like(values[:, :1], first), values[:, :-1]], axis=1)


def running(values: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """Accumulate the values over the steps, where `combine` takes the past and the present.

    A loop over steps is much faster than numpy's own accumulation along a short middle axis.
    """
    out = values.copy()
    for s in range(1, values.shape[1]):
        out[:, s] = combine(out[:, s - 1], values[:, s])
    return out


def fading_average(values: Array, keep: float) -> Array:
    """Return the exponentially weighted average, which keeps the share `keep` at each step."""
    return (1 - keep) * running(values, lambda past, now: keep * past + now)


def is_binary(values: Array) -> bool:
    """Say whether all the values that are not NaN are 0 or 1."""
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def as_list(value: Any) -> list[Any]:
    """Return a setting's values as a list, though one may have been given alone."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
