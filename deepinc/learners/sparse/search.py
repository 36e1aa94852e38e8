"""Forward search for the summaries of a history that some regressions lack.

Each round adds the summary, or the best step function of one, with the largest score statistic,
summed over the regressions. They share what is found, since a confounder acts on several.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax

from deepinc.data.arrays import Array
from deepinc.learners.history import summaries as forms
from deepinc.learners.history.scaling import z_scores
from deepinc.learners.history.summaries import Conjunction, Found, Summary, candidates
from deepinc.learners.regression.scores import Regression, Scores
from deepinc.learners.sparse.terms import MAX_LEADING

_ROUNDS = 12
_SIGNALS, _PAIRED = 6, 3  # searched in every form, and in pairs
_BINS, _FINE_BINS, _FINALISTS = 24, 400, 6
_WIDTHS = np.array([0.1, 0.25, 0.6])  # of a gradual step, in standard deviations
_NOISE = 2.0  # taken off each regression's z^2, since chance alone would give about that
_STEP_PRICE = 6.0  # in z^2, for the choice of a threshold
_SIMPLEST = [(forms.VALUE, form) for form in (forms.PEAK, forms.TROUGH, forms.LONG_RUN)]
_SIMPLEST += [(forms.JUMP, forms.RECENT), (forms.DISTANCE, forms.NOW)]


def search(
    signals: Array, smooth: Array, rows: Array, regressions: Sequence[Regression]
) -> list[Found]:
    """The summaries that the regressions lack, which it also adds to them.

    `signals` is (n, T, any), of which `smooth` marks the continuous ones.
    """
    scores = [regression.scores() for regression in regressions]
    leading = _ranked(signals, rows, scores)[:MAX_LEADING]
    if not len(leading):
        return []
    chosen = leading[:_SIGNALS].tolist()
    continuous, binary = ([j for j in chosen if smooth[j] == kind] for kind in (True, False))
    summaries, values = candidates(signals, continuous, binary, continuous[:_PAIRED], rows)
    raw_low, raw_high = values.min(0), values.max(0)
    centre, spread = values.mean(0), np.maximum(values.std(0), 1e-3)
    screen = _one_hot((values - raw_low) / np.maximum(raw_high - raw_low, 1e-6))
    values -= centre
    values /= spread
    squares, hurdle, selected = values**2, 2 * np.log(len(summaries)) + 8, []
    marks = (signals[rows] > 0) & ~smooth
    for _ in range(_ROUNDS):
        gains = _summed([score.linear(values, squares) for score in scores])
        best = int(gains.argmax())
        options: list[tuple[float, Found]] = [(gains[best], summaries[best])]
        for k in {best, *np.argsort(_rough_steps(screen, scores))[-_FINALISTS:].tolist()}:
            options.append(_best_step(summaries[k], signals, rows, scores))
        for gain, pair in _best_products(signals, leading, rows, scores):
            options.append((gain, pair))
            if gain > hurdle and not smooth[[pair.signal, pair.partner]].any():
                options.append(_grown(pair, marks, leading[~smooth[leading]], scores))
        gain, summary = max(options, key=lambda option: option[0])
        if gain < hurdle:
            break
        added = summary.values(signals)[rows]
        plain = np.isnan(summary.threshold)
        for regression in regressions:
            regression.add((added - added.mean()) / added.std() if plain else added)
        scores = [regression.scores() for regression in regressions]
        if not plain and summary.width == 0:  # a sharp step
            assert isinstance(summary, Summary)
            for _ in range(2):
                summary = _located(summary, signals, rows, regressions)
                for regression in regressions:
                    regression.terms[:, -1] = summary.values(signals)[rows]
                scores = [regression.scores() for regression in regressions]
        selected.append(summary)
    return selected


def _summed(statistics: Sequence[Array]) -> Array:
    return np.sum([np.maximum(z - _NOISE, 0) for z in statistics], axis=0)


def _gains(values: Array, scores: list[Scores]) -> Array:
    """The summed z^2 for adding each column of `values` to all the regressions."""
    squares = values**2
    return _summed([score.linear(values, squares) for score in scores])


def _ranked(signals: Array, rows: Array, scores: list[Scores]) -> Array:
    """The signals that vary, in the order of what their simplest summaries would add."""
    varying = np.flatnonzero(np.ptp(signals[rows], axis=0) > 0)
    gains = np.zeros(len(varying))
    for local, over_time in _SIMPLEST:
        values = over_time.apply(local.apply(signals[..., varying], None))[rows]
        values -= values.mean(0)
        gains = np.maximum(gains, _gains(values, scores))
    return varying[np.argsort(-gains, kind="stable")]


def _best_products(
    signals: Array, kept: Array, rows: Array, scores: list[Scores]
) -> list[tuple[float, Summary]]:
    """The best few products of two of the `kept` signals, with their gains."""
    x = signals[rows][:, kept]
    rough = _summed([score.products(x) for score in scores])
    best = np.argsort(np.triu(rough, 1), axis=None)[-3 * _FINALISTS :]
    first, second = (kept[side] for side in np.unravel_index(best, rough.shape))
    values = signals[..., first][rows] * signals[..., second][rows]
    gains = _gains(z_scores(values), scores)
    return [
        (gains[k] - _STEP_PRICE, Summary(int(first[k]), int(second[k]), forms.PRODUCT, forms.NOW))
        for k in np.argsort(-gains, kind="stable")[:3]
    ]


def _grown(
    pair: Summary, marks: Array, offered: Array, scores: list[Scores]
) -> tuple[float, Conjunction]:
    """Each side of a product of two marks takes in further ones, for as long as that pays."""
    sides: list[tuple[int, ...]] = [(pair.signal,), (pair.partner,)]
    best = 0.0
    while True:
        left, right = (marks[:, side].any(1, keepdims=True) for side in sides)
        wider = np.hstack([(left | marks[:, offered]) & right, left & (right | marks[:, offered])])
        values = wider.astype(np.float32) - wider.mean(0, dtype=np.float32)
        gains = _gains(values, scores)
        gains -= _STEP_PRICE * (len(sides[0]) + len(sides[1]))
        if gains.max() <= best:
            return best, Conjunction(tuple(sides))
        best, (side, k) = gains.max(), divmod(int(gains.argmax()), len(offered))
        sides[side] += (int(offered[k]),)


def _one_hot(shares: Array) -> sparse.csc_array:
    """(summaries x bins, rows): the bin that each value, between 0 and 1, falls in."""
    rows, count = shares.shape
    bins = (shares * (_BINS - 1e-3)).astype(np.int32)
    bins += _BINS * np.arange(count, dtype=np.int32)
    starts = count * np.arange(rows + 1, dtype=np.int32)
    return sparse.csc_array(
        (np.ones(bins.size, np.float32), bins.ravel(), starts), (count * _BINS, rows)
    )


def _rough_steps(screen: sparse.csc_array, scores: list[Scores]) -> Array:
    """Each summary's best step, with no allowance for the terms in the model. It only ranks."""
    sums = screen @ np.hstack([score.columns[:, :2] for score in scores])
    below = sums.reshape(-1, _BINS, len(scores), 2).cumsum(1)
    score, variance, total = below[..., 0], below[..., 1], below[:, -1:, :, 1]
    return np.maximum(score**2 / (variance * (1 - variance / total) + 2) - _NOISE, 0).sum(2).max(1)


def _best_step(
    summary: Summary, signals: Array, rows: Array, scores: list[Scores]
) -> tuple[float, Summary]:
    """The best step function of a summary, sharp or gradual, and its gain."""
    values = summary.values(signals)[rows]
    low, size = values.min(), max(float(np.ptp(values)), 1e-6) / (_FINE_BINS - 1)
    bins = np.ceil((values - low) / size).astype(np.int32).clip(max=_FINE_BINS - 1)
    gains = _summed([score.steps(bins, _FINE_BINS) for score in scores])
    # Where bins are empty several thresholds tie, and the middle one is the safest.
    cut = float(low + size * np.median(np.flatnonzero(gains == gains.max())))
    widths = max(values.std(), 1e-6) * _WIDTHS
    curves = expit((values[:, None] - cut) / widths).astype(np.float32)
    options = [gains.max(), *_gains(curves, scores)]
    best = int(np.argmax(options))
    step = replace(summary, threshold=cut, width=float([0, *widths][best]))
    return options[best] - _STEP_PRICE, step


def _located(
    step: Summary, signals: Array, rows: Array, regressions: Sequence[Regression]
) -> Summary:
    """A sharp step's threshold by its likelihood, with a width that is the doubt about it.

    The score statistic places it only roughly, and a subject on its wrong side stays wrong.
    """
    values = replace(step, threshold=np.nan).values(signals)[rows]
    levels, level = np.unique(values, return_inverse=True)
    evidence = np.bincount(level, np.sum([r.evidence() for r in regressions], axis=0))
    belief = softmax(-np.cumsum(evidence)[:-1] + np.log(np.diff(levels)))
    cuts = (levels[1:] + levels[:-1]) / 2
    cut = belief @ cuts
    return replace(
        step, threshold=float(cut), width=float(0.55 * np.sqrt(belief @ (cuts - cut) ** 2))
    )
