"""Each head's skip path: a sparse regression, solved exactly before the network trains.

The network learns only what this path misses. Small studies then get the precision of a small
model, and large ones lose nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from deepinc.data.arrays import Array
from deepinc.learners.heads import Given, Head
from deepinc.learners.protocol import State
from deepinc.learners.scaling import Inputs, Scaling
from deepinc.learners.search import Regression, search
from deepinc.learners.sparse import fit_sparse
from deepinc.learners.summaries import Summary, lag

# The z^2 that each kind of term must pass; see `fit_sparse`.
_MAIN, _EXTRA, _PAIR, _GROUP = 2.0, 7.0, 10.0, 1.5
_MEMORIES = (0.7, 0.9)
_WIDEST = 80  # with more inputs than this, only main effects are tried
_WIDEST_FOR_PAIRS = 14
_MOST_CELLS = 16_000_000
_CHUNK_ROWS = 20_000
_SEARCH_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class _Terms:
    values: Array  # broadcasts to (n, T, width)
    hurdle: float
    together: bool = False  # kept or dropped as one
    by_arm: bool = False  # multiplied by this step's treatment


def _curves(x: Array) -> Array:
    return np.concatenate([np.abs(x), np.tanh(1.5 * x), x * x / 2], axis=-1)


def _history_terms(inputs: Inputs, scaling: Scaling) -> tuple[list[_Terms], list[_Terms]]:
    """Candidate terms given H, and the further ones given (H, A)."""
    arrivals = inputs.arrivals()
    n, steps, _ = arrivals.shape
    baseline = np.broadcast_to(inputs.baseline[:, None], (n, steps, inputs.baseline.shape[1]))
    main = np.concatenate([arrivals, baseline], axis=-1)
    clock = np.linspace(-1, 1, steps, dtype=np.float32)[:, None]
    first = (np.arange(steps) == 0).astype(np.float32)[:, None]
    knots = np.linspace(-1, 1, min(steps, 12), dtype=np.float32)
    hats = np.maximum(0, 1 - np.abs(clock - knots) * (len(knots) - 1) / 2)
    history = [
        _Terms(main, _MAIN),
        _Terms(np.hstack([clock, first]), _MAIN),
        _Terms(hats, _GROUP, together=True),
    ]
    arm = [_Terms(np.ones((1, 1), np.float32), _MAIN, by_arm=True)]
    if (derived := inputs.derived).shape[-1]:
        left, right = np.triu_indices(derived.shape[-1], 1)
        further = [_curves(derived), derived * lag(inputs.treatment), derived * clock]
        history += [_Terms(derived, _MAIN), *(_Terms(values, _EXTRA) for values in further)]
        history.append(_Terms(derived[..., left] * derived[..., right], _PAIR))
        arm.append(_Terms(derived, _EXTRA, by_arm=True))
    if main.shape[-1] > _WIDEST:
        return history, arm

    curves = _curves(main[..., np.concatenate([scaling.smooth_arrivals, scaling.baseline.smooth])])
    history.append(_Terms(curves, _EXTRA))
    if main.shape[-1] <= _WIDEST_FOR_PAIRS:
        left, right = np.triu_indices(main.shape[-1], 1)
        history.append(_Terms(main[..., left] * main[..., right], _PAIR))
    arm += [_Terms(values, _EXTRA, by_arm=True) for values in (main, curves, clock)]
    if steps > 1:
        past = [lag(arrivals), *(lfilter([1 - r], [1, -r], arrivals, axis=1) for r in _MEMORIES)]
        history.append(_Terms(np.concatenate(past, axis=-1, dtype=np.float32), _EXTRA))
        history += [_Terms(main * by, _EXTRA) for by in (lag(inputs.treatment), first, clock)]
    return history, arm


def _terms(inputs: Inputs, scaling: Scaling) -> dict[Given, list[_Terms]]:
    history, arm = _history_terms(inputs, scaling)
    y = inputs.outcome
    # The outcome's pull on leaving levels off unless the data show that it goes on: too small a
    # chance of staying costs far more than too large a one, since it divides.
    bent = 1.5 * np.tanh(y / 1.5)
    extras = np.concatenate([y - bent, _curves(y[..., scaling.outcome.smooth])], axis=-1)
    seen = [_Terms(bent, _MAIN), _Terms(extras, _EXTRA), _Terms(y, _EXTRA, by_arm=True)]
    return {
        Given.HISTORY: history,
        Given.TREATMENT: history + arm,
        Given.OUTCOME: history + arm + seen,
    }


def fit_skip(
    inputs: Inputs, scaling: Scaling, heads: dict[str, Head], weights: Array, binary: bool
) -> State:
    """Coefficients for each head that has rows. Subjects come in random order."""
    steps = inputs.treatment.shape[1]
    width = sum(t.values.shape[-1] for t in _terms(inputs.take(slice(1)), scaling)[Given.OUTCOME])
    some = slice(max(1000, _MOST_CELLS // (steps * width)))
    inputs, state = inputs.take(some), {}
    terms = _terms(inputs, scaling)
    for name, head in heads.items():
        rows = head.rows[some]
        if not rows.any():
            continue
        x, groups, hurdles = _model_matrix(terms[head.given], inputs.treatment, rows)
        y, step = head.target[some][rows].astype(float), np.nonzero(rows)[1]
        w, logistic = weights[some][np.nonzero(rows)[0]], binary or name != "outcome"
        coef = fit_sparse(x, y, w, groups, hurdles, logistic)
        fitted = x @ coef[:-1].astype(np.float32) + coef[-1]
        del x
        intercepts = coef[-1] + _step_effects(fitted, y, w, step, steps, logistic)
        state[name] = {
            "coef": coef[:-1].astype(np.float32),
            "intercepts": intercepts.astype(np.float32),
        }
    return state


def missing_summaries(
    state: State,
    inputs: Inputs,
    scaling: Scaling,
    heads: dict[str, Head],
    weights: Array,
    binary: bool,
    signals: Array,
) -> list[Summary]:
    """The summaries of `signals` that these fitted paths lack. Subjects come in random order."""
    present = np.any([head.rows for head in heads.values()], axis=0)
    some = slice(np.searchsorted(present.sum(1).cumsum(), _SEARCH_ROWS) + 1)
    inputs, rows = inputs.take(some), present[some]
    terms, regressions = _terms(inputs, scaling), []
    for name in (name for name in heads if name in state):
        head, coef = heads[name], state[name]["coef"]
        w = (head.rows[some] * weights[some, None])[rows]
        if not w.any():
            continue
        kept = [
            replace(term, values=term.values[..., part != 0])
            for term, part in _paired(terms[head.given], coef)
        ]
        intercepts = state[name]["intercepts"][np.nonzero(rows)[1]]
        x = np.column_stack(
            [
                _model_matrix(kept, inputs.treatment, rows)[0],
                intercepts - intercepts.mean(),
                np.ones(len(w), np.float32),
            ]
        )
        start = np.append(coef[coef != 0], [1, intercepts.mean()])
        logistic = binary or name != "outcome"
        regressions.append(
            Regression(x, head.target[some][rows] * 1.0, w * w.sum() / (w @ w), logistic, start)
        )
    smooth = np.ones(signals.shape[-1], bool)
    smooth[: len(scaling.smooth_arrivals)] = scaling.smooth_arrivals
    return search(signals[some], smooth, rows, regressions) if regressions else []


def _paired(terms: list[_Terms], coef: Array) -> list[tuple[_Terms, Array]]:
    """Each group of terms with its own coefficients."""
    ends = np.cumsum([term.values.shape[-1] for term in terms])
    return list(zip(terms, np.split(coef, ends[:-1]), strict=True))


def _model_matrix(terms: list[_Terms], treatment: Array, rows: Array) -> tuple[Array, Array, Array]:
    x = np.empty((rows.sum(), sum(term.values.shape[-1] for term in terms)), np.float32)
    groups, hurdles = np.arange(x.shape[1]), np.empty(x.shape[1])
    start = 0
    for term in terms:
        span = slice(start, start + term.values.shape[-1])
        values = np.broadcast_to(term.values, (*rows.shape, span.stop - start))[rows]
        x[:, span], hurdles[span] = values * treatment[rows] if term.by_arm else values, term.hurdle
        if term.together:
            groups[span] = start
        start = span.stop
    return x, groups, hurdles


def _step_effects(
    fitted: Array, y: Array, w: Array, step: Array, steps: int, logistic: bool
) -> Array:
    """A shift for each step, shrunk by how much the steps really differ."""
    w, effects, spread = w * w.sum() / (w @ w), np.zeros(steps), None
    for _ in range(12 if logistic else 1):
        mean = expit(fitted + effects[step]) if logistic else fitted
        variance = mean * (1 - mean) if logistic else 1.0
        noise = 1.0 if logistic else max(np.average((y - mean) ** 2, weights=w), 1e-8)
        score = np.bincount(step, w * (y - mean), steps) / noise
        information = np.bincount(step, w * variance, steps) / noise + 1e-9
        if spread is None:
            spread = (score @ score - _GROUP * information.sum()) / (information @ information)
        if spread <= 0:
            break
        effects += np.clip((score - effects / spread) / (information + 1 / spread), -1, 1)
    return effects


def predict_skip(
    state: State, inputs: Inputs, scaling: Scaling, heads: dict[str, Head]
) -> dict[str, Array]:
    """For each head, (n, T, arm): its linear predictor, without and with treatment."""
    n, steps, _ = inputs.treatment.shape
    out = {name: np.zeros((n, steps, 2), np.float32) for name in heads}
    size = max(1, _CHUNK_ROWS // steps)
    for start in range(0, n, size):
        chunk = slice(start, start + size)
        terms = _terms(inputs.take(chunk), scaling)
        for name in heads.keys() & state.keys():
            own, arms = terms[heads[name].given], out[name][chunk]
            arms[:] = state[name]["intercepts"][:, None]
            for term, coef in _paired(own, state[name]["coef"]):
                if coef.any():
                    part = term.values[..., coef != 0] @ coef[coef != 0]
                    arms[..., 0] += -part if term.by_arm else part
                    arms[..., 1] += part
    return out
