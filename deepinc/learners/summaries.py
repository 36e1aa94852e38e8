"""Summaries of a history: a local form of one or two signals, under a form over time.

Each depends on the steps up to its own alone. The forms' positions are saved with a run's weights,
so a new one goes at the end of its list.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from itertools import combinations

import numpy as np
from scipy.special import expit

from deepinc.data.arrays import Array

Form = Callable[..., Array]


def lag(values: Array) -> Array:
    return np.concatenate([np.zeros_like(values[:, :1]), values[:, :-1]], axis=1)


def running(values: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """A loop over steps, which is much faster than numpy's own along a short middle axis."""
    out = values.copy()
    for s in range(1, values.shape[1]):
        out[:, s] = combine(out[:, s - 1], values[:, s])
    return out


def _fading(keep: float) -> Form:
    return lambda x: (1 - keep) * running(x, lambda past, now: keep * past + now)


def _mean(x: Array) -> Array:
    return running(x, np.add) / np.arange(1, x.shape[1] + 1, dtype=x.dtype)[:, None]


# Signals are (n, T, any) and standardised. A local form is given a signal and a partner.
LOCAL: list[tuple[str, Form]] = [
    ("{}", lambda x, _: x),
    ("the change in {}", lambda x, _: x - lag(x)),
    ("the size of the change in {}", lambda x, _: np.abs(x - lag(x))),
    ("the lower of two values in a row of {}", lambda x, _: np.minimum(x, lag(x))),
    ("the higher of two values in a row of {}", lambda x, _: np.maximum(x, lag(x))),
    ("the distance of {} from its mean", lambda x, _: np.abs(x)),
    ("the fall of {} from its peak", lambda x, _: running(x, np.maximum) - x),
    ("the rise of {} from its lowest", lambda x, _: x - running(x, np.minimum)),
    ("whether {} is high", lambda x, _: (x > 0.8).astype(x.dtype)),
    ("whether {} is low", lambda x, _: (x < -0.8).astype(x.dtype)),
    ("the gap between {} and {}", lambda x, y: np.abs(x - y)),
    ("the lower of {} and {}", np.minimum),
    ("the higher of {} and {}", np.maximum),
    ("the size of the sum of {} and {}", lambda x, y: np.abs(x + y)),
]
OVER_TIME: list[tuple[str, Form]] = [
    ("{}", lambda x: x),
    ("the running maximum of {}", lambda x: running(x, np.maximum)),
    ("the running minimum of {}", lambda x: running(x, np.minimum)),
    ("the recent average of {}", _fading(0.7)),
    ("the long-run average of {}", _fading(0.9)),
    ("the mean so far of {}", _mean),
    ("the total so far of {}", lambda x: running(x, np.add)),
    ("{}, one step back", lag),
    *(("an average of {}", _fading(keep)) for keep in (0.5, 0.8, 0.85, 0.95)),
]
_SEARCHED = 8  # the other forms over time only refine an average
AVERAGES = (3, 4, 5, *range(_SEARCHED, len(OVER_TIME)))


@dataclass(frozen=True)
class Summary:
    signal: int
    partner: int
    local: int
    over_time: int
    threshold: float = np.nan  # if there is one, the summary is whether it is passed
    width: float = 0.0  # of that step, which is a logistic curve

    def values(self, signals: Array) -> Array:
        """(n, T), from signals (n, T, any)."""
        local = LOCAL[self.local][1](signals[..., [self.signal]], signals[..., [self.partner]])
        values = OVER_TIME[self.over_time][1](local)[..., 0]
        if np.isnan(self.threshold):
            return values
        return expit((values - self.threshold) / max(self.width, 1e-6))

    def name(self, signals: Sequence[str]) -> str:
        local = LOCAL[self.local][0].format(signals[self.signal], signals[self.partner])
        return OVER_TIME[self.over_time][0].format(local)


def as_array(summaries: Sequence[Summary]) -> Array:
    return np.array([astuple(summary) for summary in summaries], float).reshape(-1, 6)


def from_array(rows: Array) -> list[Summary]:
    return [Summary(int(a), int(b), int(c), int(d), *rest) for a, b, c, d, *rest in rows.tolist()]


def candidates(
    signals: Array, smooth: Sequence[int], binary: Sequence[int], paired: Sequence[int], rows: Array
) -> tuple[list[Summary], Array]:
    """Every summary of these signals, and its values on these rows, (rows, summaries)."""
    specs, parts = [], []
    for local, (name, form) in enumerate(LOCAL):
        pairs = [(j, j) for j in (*smooth, *(binary if local < 5 else ()))]
        pairs = list(combinations(paired, 2)) if name.count("{}") == 2 else pairs
        if pairs:
            first, second = np.transpose(pairs)
            parts.append(form(signals[..., first], signals[..., second]))
            specs += [(i, j, local) for i, j in pairs]
    local_values = np.concatenate(parts, axis=-1)
    forms = OVER_TIME[: _SEARCHED if signals.shape[1] > 1 else 1]
    values = np.empty((rows.sum(), len(forms), len(specs)), np.float32)
    for k, (_, form) in enumerate(forms):
        values[:, k] = form(local_values)[rows]
    summaries = [Summary(*spec, k) for k in range(len(forms)) for spec in specs]
    return summaries, values.reshape(len(values), -1)


def summary_of_each(signals: Array, local: int, over_time: int) -> Array:
    return OVER_TIME[over_time][1](LOCAL[local][1](signals, signals))
