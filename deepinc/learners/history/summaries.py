"""Summaries of a history: a local form of one or two signals, under a form over time.

Each depends on the steps up to its own alone. The forms' positions are saved with a run's weights,
so a new one goes at the end of its list.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, groupby

import numpy as np
from scipy.special import expit

from deepinc.data.arrays import Array, fading_average, lag, running
from deepinc.learners.heads import Given
from deepinc.learners.history.scaling import Inputs

MAX_STEPS_SEEN_WHOLE = 15  # a longer history would give a tabular learner too many columns
_USUAL_LAGS = 4


@dataclass(frozen=True, eq=False)
class Form:
    """A named function of signals."""

    name: str
    apply: Callable[..., Array]
    signals: int = 1
    for_binary: bool = True  # it tells something new of a signal with two values


def _mean(x: Array) -> Array:
    return running(x, np.add) / np.arange(1, x.shape[1] + 1, dtype=x.dtype)[:, None]


def _average(keep: float, name: str = "an average of {}") -> Form:
    return Form(name, partial(fading_average, keep=keep))


# Signals are (n, T, any) and standardised. A local form is given a signal and a partner.
_smooth = partial(Form, for_binary=False)
LOCAL = [
    VALUE := Form("{}", lambda x, _: x),
    Form("the change in {}", lambda x, _: x - lag(x)),
    JUMP := Form("the size of the change in {}", lambda x, _: np.abs(x - lag(x))),
    Form("the lower of two values in a row of {}", lambda x, _: np.minimum(x, lag(x))),
    Form("the higher of two values in a row of {}", lambda x, _: np.maximum(x, lag(x))),
    DISTANCE := _smooth("the distance of {} from its mean", lambda x, _: np.abs(x)),
    _smooth("the fall of {} from its peak", lambda x, _: running(x, np.maximum) - x),
    _smooth("the rise of {} from its lowest", lambda x, _: x - running(x, np.minimum)),
    _smooth("whether {} is high", lambda x, _: (x > 0.8).astype(x.dtype)),
    _smooth("whether {} is low", lambda x, _: (x < -0.8).astype(x.dtype)),
    Form("the gap between {} and {}", lambda x, y: np.abs(x - y), signals=2),
    Form("the lower of {} and {}", np.minimum, signals=2),
    Form("the higher of {} and {}", np.maximum, signals=2),
    Form("the size of the sum of {} and {}", lambda x, y: np.abs(x + y), signals=2),
    PRODUCT := Form("the product of {} and {}", np.multiply, signals=2),
]
_SEARCHED = [
    NOW := Form("{}", lambda x: x),
    PEAK := Form("the running maximum of {}", lambda x: running(x, np.maximum)),
    TROUGH := Form("the running minimum of {}", lambda x: running(x, np.minimum)),
    RECENT := _average(0.7, "the recent average of {}"),
    LONG_RUN := _average(0.9, "the long-run average of {}"),
    MEAN := Form("the mean so far of {}", _mean),
    TOTAL := Form("the total so far of {}", lambda x: running(x, np.add)),
    BEFORE := Form("{}, one step back", lag),
]
# The search does not try these further rates of fading, but runs of formats 2 and 3 may hold them.
OVER_TIME = _SEARCHED + [_average(keep) for keep in (0.5, 0.8, 0.85, 0.95)]


@dataclass(frozen=True)
class Summary:
    """A local form of a signal and its partner, under a form over time."""

    signal: int
    partner: int
    local: Form
    over_time: Form
    threshold: float = np.nan  # if there is one, the summary is whether it is passed
    width: float = 0.0  # of that step, which is a logistic curve

    def values(self, signals: Array) -> Array:
        """(n, T), from signals (n, T, any)."""
        local = self.local.apply(signals[..., [self.signal]], signals[..., [self.partner]])
        values = self.over_time.apply(local)[..., 0]
        if np.isnan(self.threshold):
            return values
        return expit((values - self.threshold) / max(self.width, 1e-6))

    def name(self, signals: Sequence[str]) -> str:
        """The summary in words, given the names of the signals."""
        local = self.local.name.format(signals[self.signal], signals[self.partner])
        return self.over_time.name.format(local)


@dataclass(frozen=True)
class Conjunction:
    """Any of some marks together with any of some others, as clinical criteria often are."""

    sides: tuple[tuple[int, ...], ...]  # two sets of signals with two values
    threshold, width = 0.5, np.nan  # it is a step already, with no threshold to place

    def values(self, signals: Array) -> Array:
        left, right = ((signals[..., side] > 0).any(-1) for side in self.sides)
        return np.asarray(left & right, np.float32)


Found = Summary | Conjunction


def as_array(summaries: Sequence[Found]) -> Array:
    """The summaries as rows of numbers. A conjunction's starts, and ends each side, with -1."""
    rows = [
        [-1, *s.sides[0], -1, *s.sides[1], -1]
        if isinstance(s, Conjunction)
        else [
            s.signal,
            s.partner,
            LOCAL.index(s.local),
            OVER_TIME.index(s.over_time),
            s.threshold,
            s.width,
        ]
        for s in summaries
    ]
    width = max([6, *map(len, rows)])
    return np.array([row + [-1] * (width - len(row)) for row in rows], float).reshape(-1, width)


def from_array(rows: Array) -> list[Found]:
    """The summaries that `as_array` saved."""

    def read(row: list[float]) -> Found:
        if row[0] < 0:
            sides = groupby(map(int, row), lambda signal: signal >= 0)
            return Conjunction(tuple(tuple(side) for filled, side in sides if filled))
        signal, partner, local, over_time = map(int, row[:4])
        return Summary(signal, partner, LOCAL[local], OVER_TIME[over_time], *row[4:6])

    return [*map(read, rows.tolist())]


def candidates(
    signals: Array, smooth: Sequence[int], binary: Sequence[int], paired: Sequence[int], rows: Array
) -> tuple[list[Summary], Array]:
    """Every summary of these signals, and its values on these rows, (rows, summaries)."""
    specs, blocks = [], []
    for local in (form for form in LOCAL if form is not PRODUCT):  # which has a screen of its own
        if local.signals == 2:
            pairs = list(combinations(paired, 2))
        else:
            pairs = [(j, j) for j in (*smooth, *(binary if local.for_binary else ()))]
        if pairs:
            first, second = np.transpose(pairs)
            blocks.append(local.apply(signals[..., first], signals[..., second]))
            specs += [(i, j, local) for i, j in pairs]
    local_values = np.concatenate(blocks, axis=-1)
    forms = _SEARCHED if signals.shape[1] > 1 else [NOW]
    values = np.empty((rows.sum(), len(forms), len(specs)), np.float32)
    for k, form in enumerate(forms):
        values[:, k] = form.apply(local_values)[rows]
    summaries = [Summary(*spec, form) for form in forms for spec in specs]
    return summaries, values.reshape(len(values), -1)


def chosen_lags(lags: int | None, steps: int) -> int:
    """How many earlier steps a tabular learner sees one by one."""
    if lags is not None:
        return lags
    return steps if steps <= MAX_STEPS_SEEN_WHOLE else _USUAL_LAGS


@dataclass(frozen=True, eq=False)
class FlatHistory:
    """One flat row: the whole history in a short study, and else recent steps and summaries."""

    inputs: Inputs
    lags: int

    def at(self, s: int, rows: Array, given: Given) -> Array:
        """The features of these rows at step s: A_s, then Y_s, where they are given; then H_s."""
        inputs, start = self.inputs, max(0, s - self.lags)
        now = [inputs.treatment[rows, s], inputs.outcome[rows, s]][:given]
        past = [inputs.covariates[rows, start : s + 1]]
        past += [inputs.treatment[rows, start:s], inputs.outcome[rows, start:s]]
        flat = [part.reshape(len(part), part.shape[1] * part.shape[2]) for part in past]
        x = np.hstack(
            [*now, inputs.baseline[rows], *flat, *([self._summaries[rows, s]] if start else [])]
        )
        return x if x.shape[1] else np.zeros((len(x), 1), np.float32)

    @cached_property
    def _summaries(self) -> Array:
        arrivals = self.inputs.arrivals()
        return np.concatenate(
            [form.apply(arrivals) for form in (PEAK, TROUGH, RECENT, LONG_RUN, MEAN)], axis=-1
        )
