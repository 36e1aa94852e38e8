"""A sparse regression for each head, and the search for the summaries that they lack.

A regression starts from the main effects of its leading inputs. Each round then ranks all other
candidate terms by their score statistics, offers the best few, and drops what the data do not
support. So the cost is bounded whatever the table's width, and no term is ruled out by it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.learners.heads import Head
from deepinc.learners.history.summaries import Found
from deepinc.learners.protocol import State
from deepinc.learners.regression.newton import best_constant, effective, row_derivatives
from deepinc.learners.regression.scores import Regression, Scores
from deepinc.learners.regression.selection import fit_sparse
from deepinc.learners.sparse.search import search
from deepinc.learners.sparse.terms import (
    MAX_LEADING,
    Columns,
    Factor,
    Term,
    bent,
    read_term,
    term_name,
)

# The z^2 that each kind of term must pass; see `fit_sparse`. Where a kind has so many terms that
# the best would pass by chance, its hurdle is that level.
MAIN_HURDLE, FURTHER_HURDLE, PAIR_HURDLE, GROUP_HURDLE = 2.0, 7.0, 10.0, 1.5
_ROUNDS, _OFFERED = 4, 30  # terms in each round
_CHUNK_CELLS, _CHUNK_ROWS = 4_000_000, 40_000  # to score, and to predict, at once


def fit_heads(columns: Columns, heads: dict[str, Head], weights: Array) -> State:
    """For each head that has rows: its terms by name, their coefficients, and its intercepts."""
    return {
        name: _HeadFit(columns, head, weights[np.nonzero(head.rows)[0]]).fitted()
        for name, head in heads.items()
        if head.rows.any()
    }


@dataclass(frozen=True, eq=False)
class _HeadFit:
    """The selection of one head's terms."""

    columns: Columns
    head: Head
    weights: Array  # of its rows

    @property
    def target(self) -> Array:
        return self.head.target[self.head.rows].astype(float)

    def fitted(self) -> State:
        """The head's terms by name, their coefficients, and an intercept for each step."""
        columns, head = self.columns, self.head
        inputs = self._ranked(columns.of("derived", "arrival", "baseline"))
        leading = inputs[:MAX_LEADING]
        main = columns.main_effects(leading, head.given)
        hurdles = dict.fromkeys(columns.main_effects(inputs, head.given), MAIN_HURDLE)
        further = columns.further_terms(leading, head.given)
        hurdles |= dict.fromkeys(further, max(FURTHER_HURDLE, 2 * np.log(len(leading))))
        pair_hurdle = max(PAIR_HURDLE, 2 * np.log(max(len(leading) ** 2 / 2, 1)))
        terms, x, coef = self._selected(main, hurdles)
        for _ in range(_ROUNDS):
            scores = self._scores(x, coef)
            hurdles = dict.fromkeys(self._best_pairs(leading, scores), pair_hurdle) | hurdles
            if not (offered := self._offered(terms, hurdles, scores)):
                break
            before = terms
            # Main effects are offered again, or a bend could stand in for one that came too early.
            terms, x, coef = self._selected([*dict.fromkeys(terms + main + offered)], hurdles)
            if {*terms} <= {*before}:
                break
        fitted = x @ coef[:-1].astype(np.float32) + coef[-1]
        step, steps = np.nonzero(head.rows)[1], head.rows.shape[1]
        effects = _step_effects(fitted, self.target, self.weights, step, steps, not head.numeric)
        return {
            "terms": np.array([*map(term_name, terms)], str),
            "coef": coef[:-1].astype(np.float32),
            "intercepts": (coef[-1] + effects).astype(np.float32),
        }

    def _ranked(self, inputs: list[Factor]) -> list[Factor]:
        """The inputs, by how well each one, or its distance from its mean, predicts the target."""
        level = best_constant(self.target, self.weights, not self.head.numeric)
        scores = self._scores(np.empty((len(self.weights), 0)), np.array([level]))
        terms = [(factor,) for factor in bent(inputs, ["", "abs"])]
        relevance = self._statistics(terms, scores).reshape(2, -1).max(0)
        return [inputs[k] for k in np.argsort(-relevance, kind="stable")]

    def _selected(
        self, offered: list[Term], hurdles: dict[Term, float]
    ) -> tuple[list[Term], Array, Array]:
        """The terms that are kept, their values, and their coefficients with the intercept last."""
        curve: list[Term] = [(knot,) for knot in self.columns.of("knot")]  # kept or dropped as one
        single = [term for term in offered if term not in curve]
        terms, levels = single + curve, [hurdles[term] for term in single]
        groups = np.minimum(np.arange(len(terms)), len(single))
        x = self.columns.matrix(terms, self.head.rows)
        levels += [GROUP_HURDLE] * len(curve)
        coef = fit_sparse(
            x, self.target, self.weights, groups, np.array(levels), not self.head.numeric
        )
        kept = np.flatnonzero(coef[:-1])
        return [terms[k] for k in kept], x[:, kept], coef[[*kept, -1]]

    def _scores(self, x: Array, coef: Array) -> Scores:
        terms, weights = np.column_stack([x, np.ones(len(x))]), effective(self.weights)
        return Regression(terms, self.target, weights, not self.head.numeric, coef).scores()

    def _best_pairs(self, leading: list[Factor], scores: Scores) -> list[Term]:
        """The products of two leading inputs that a rough score ranks highest."""
        rough = scores.products(self.columns.matrix([(f,) for f in leading], self.head.rows))
        left, right = np.triu_indices(len(leading), 1)
        best = np.argsort(-rough[left, right], kind="stable")[: 3 * _OFFERED]
        return [tuple(sorted((leading[left[k]], leading[right[k]]))) for k in best]

    def _offered(self, kept: list[Term], hurdles: dict[Term, float], scores: Scores) -> list[Term]:
        """The candidates that come nearest to their hurdles; or none, if none passes its own."""
        candidates = [term for term in hurdles if term not in kept]
        passed = self._statistics(candidates, scores) / [hurdles[term] for term in candidates]
        if not (passed > 1).any():
            return []
        best = np.argsort(-passed, kind="stable")[:_OFFERED]
        return [candidates[k] for k in best if passed[k] > 0.5]

    def _statistics(self, terms: Sequence[Term], scores: Scores) -> Array:
        """Each term's z^2 for being added to the regression."""
        statistics, size = np.zeros(len(terms)), max(_CHUNK_CELLS // self.head.rows.size, 16)
        for start in range(0, len(terms), size):
            x = self.columns.matrix(terms[start : start + size], self.head.rows)
            x -= x.mean(0)
            statistics[start : start + size] = scores.linear(x, x**2)
        return statistics


def missing_summaries(
    fitted: State, columns: Columns, heads: dict[str, Head], weights: Array, signals: Array
) -> list[Found]:
    """The summaries of `signals`, (n, T, any), that these fitted heads lack."""
    rows, regressions = np.any([head.rows for head in heads.values()], axis=0), []
    marks = {*columns.of("arrival", "baseline")} - columns.smooth - {columns.last_treatment}
    for name, head in heads.items():
        w = (head.rows * weights[:, None])[rows]
        if name not in fitted or not w.any():
            continue
        terms = [*map(read_term, fitted[name]["terms"])]
        # Products of two marks are left out, or they would hide a conjunction of several.
        kept = [k for k, term in enumerate(terms) if len(term) == 1 or not marks.issuperset(term)]
        x = columns.matrix([terms[k] for k in kept], rows)
        intercepts = fitted[name]["intercepts"][np.nonzero(rows)[1]]
        x = np.column_stack([x, intercepts - intercepts.mean(), np.ones_like(intercepts)])
        start = np.append(fitted[name]["coef"][kept], [1, intercepts.mean()])
        target = head.target[rows] * 1.0
        regressions.append(Regression(x, target, effective(w), not head.numeric, start))
    scaling, smooth = columns.scaling, np.ones(signals.shape[-1], bool)
    smooth[: len(scaling.smooth_arrivals)] = scaling.smooth_arrivals
    smooth[len(smooth) - len(scaling.baseline.smooth) :] = scaling.baseline.smooth
    return search(signals, smooth, rows, regressions) if regressions else []


def _step_effects(
    fitted: Array, y: Array, w: Array, step: Array, steps: int, logistic: bool
) -> Array:
    """A shift for each step, shrunk by how much the steps really differ."""
    w, effects, spread = effective(w), np.zeros(steps), None
    for _ in range(12 if logistic else 1):
        rows = row_derivatives(fitted + effects[step], y, w, logistic)
        score = np.bincount(step, rows[0], steps)
        information = np.bincount(step, rows[1], steps) + 1e-9
        if spread is None:
            spread = (score @ score - GROUP_HURDLE * information.sum()) / (
                information @ information
            )
        if spread <= 0:
            break
        effects += np.clip((score - effects / spread) / (information + 1 / spread), -1, 1)
    return effects


def predict_head(fitted: State, columns: Columns, arm_codes: Array) -> Array:
    """(n, T, arm): a head's linear predictor in each arm, which has those codes."""
    n, steps, _ = columns.inputs.treatment.shape
    terms = [*map(read_term, fitted["terms"])]
    of_history = [tuple(f for f in term if f.source != "arm") for term in terms]
    coef = np.repeat(fitted["coef"][:, None], len(arm_codes), axis=1)
    for by_arm, term in zip(coef, terms, strict=True):
        for factor in term:
            if factor.source == "arm":
                by_arm *= arm_codes[:, factor.column]
    linear, size = np.empty((n, steps, len(arm_codes)), np.float32), _CHUNK_ROWS // steps + 1
    for start in range(0, n, size):
        part = replace(columns, inputs=columns.inputs.take(slice(start, start + size)))
        rows = np.ones(part.inputs.outcome.shape[:2], bool)
        linear[start : start + size] = (part.matrix(of_history, rows) @ coef).reshape(
            *rows.shape, -1
        )
    return linear + fitted["intercepts"][:, None]
