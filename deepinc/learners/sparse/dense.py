"""Weighted sums of one summary of all the columns.

A confounder such as a count of conditions is spread so thinly that no one column earns a term. So
each head gets a ridge regression on, say, every column's running total. The heads share how much
each column is shrunk, and each is offered the others' sums. A subject's sums come from a fit that
left out their tenth of the subjects, or the terms that follow would trust them too much.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.learners.heads import Head
from deepinc.learners.history import summaries as forms
from deepinc.learners.history.scaling import PARTS, Inputs, soft_clip
from deepinc.learners.protocol import State
from deepinc.learners.regression.newton import effective

_ROUNDS = 2
_OWN_TERMS = 8  # the strongest columns can earn terms of their own, so they show no thin spread
MIN_EXCESS = 6.0  # standard deviations, by which a summary's squared scores must exceed chance
_FORMS = (forms.NOW, forms.TOTAL, forms.PEAK, forms.RECENT, forms.BEFORE)
_BASELINE = -1  # in place of a form's position


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted sums of one summary of all the columns: one for each head."""

    form: int  # its position among the forms over time
    coef: Array  # (parts, columns, heads)
    centre: Array  # (T, heads)

    def __call__(self, inputs: Inputs) -> Array:
        return soft_clip(_summary(inputs, self.form) @ self.coef[inputs.part] - self.centre)

    def state(self) -> State:
        return {"form": np.array(self.form), "coef": self.coef, "centre": self.centre}


def fit_sums(inputs: Inputs, heads: dict[str, Head], weights: Array) -> list[Sums]:
    """The sums of each summary whose columns predict some head jointly, beyond the strongest."""
    over_time = _FORMS if inputs.outcome.shape[1] > 1 else [forms.NOW]
    offered = [*map(forms.OVER_TIME.index, over_time), _BASELINE]
    fitted_sums: list[Sums] = []
    varying = [head for head in heads.values() if len(np.unique(head.target[head.rows])) > 1]
    while offered and varying and len(fitted_sums) < _ROUNDS:
        known = [inputs.last_treatment, inputs.derived, *(sums(inputs) for sums in fitted_sums)]
        known += [forms.BEFORE.apply(inputs.outcome)]
        fits = [_Head.of(head, inputs, known, weights) for head in varying]
        excess = np.array(
            [[fit.excess(_summary(inputs, form)) for fit in fits] for form in offered]
        )
        best = int(np.maximum(excess, 0).sum(1).argmax())
        if not (
            clear := [fit for fit, z in zip(fits, excess[best], strict=True) if z > MIN_EXCESS]
        ):
            break
        fitted_sums.append(_fitted(offered.pop(best), inputs, clear))
    return fitted_sums


def _summary(inputs: Inputs, form: int) -> Array:
    if form == _BASELINE:
        shape = *inputs.outcome.shape[:2], inputs.baseline.shape[1]
        return np.broadcast_to(inputs.baseline[:, None], shape)
    return forms.OVER_TIME[form].apply(inputs.covariates)


@dataclass(frozen=True, eq=False)
class _Head:
    rows: Array
    root: Array  # of the rows' weights
    known: Array  # (rows, any): an orthonormal basis of what is in the model already
    errors: Array

    @classmethod
    def of(cls, head: Head, inputs: Inputs, known: list[Array], weights: Array) -> _Head:
        rows = head.rows
        (subject, step), given = np.nonzero(rows), [inputs.treatment, inputs.outcome][: head.given]
        root, clock = np.sqrt(effective(weights[subject])), step[:, None] / rows.shape[1]
        x = np.hstack([clock ** np.arange(3), clock == 0, *(part[rows] for part in known + given)])
        basis, size, _ = np.linalg.svd(x * root[:, None], full_matrices=False)
        basis, y = basis[:, size > 1e-6 * size[0]], head.target[rows] * root
        errors = y - basis @ (basis.T @ y)
        arrays = root, basis, errors / max(errors.std(), 1e-9)
        return cls(rows, *(array.astype(np.float32) for array in arrays))

    def terms(self, summary: Array) -> Array:
        """The summary's columns on this head's rows, less what the model has already."""
        x = summary[self.rows] * self.root[:, None]
        return x - self.known @ (self.known.T @ x)

    def excess(self, summary: Array) -> float:
        """By how many standard deviations the weaker columns' squared scores exceed chance."""
        x = self.terms(summary)
        squares = (self.errors @ x) ** 2 / (np.maximum(self.errors**2 @ x**2, (x**2).sum(0)) + 1)
        weak = np.sort(squares)[:-_OWN_TERMS]
        return float((weak.sum() - len(weak)) / np.sqrt(2 * max(len(weak), 1)))


def _fitted(form: int, inputs: Inputs, heads: list[_Head]) -> Sums:
    summary, grams, pulls = _summary(inputs, form), [], []
    for head in heads:
        x, part = head.terms(summary), inputs.part[np.nonzero(head.rows)[0]]
        pieces = [(x[part == k], head.errors[part == k]) for k in range(PARTS)]
        grams.append([terms.T @ terms for terms, _ in pieces])
        pulls.append([errors @ terms for terms, errors in pieces])
    gram, pull = np.array(grams), np.array(pulls)
    whole = gram.sum(1, dtype=float), pull.sum(1, dtype=float)
    precision = _precisions(*whole, np.array([len(head.errors) for head in heads]))
    coef = np.empty((PARTS, summary.shape[2], len(heads)), np.float32)
    for h, k in np.ndindex(len(heads), PARTS):
        others = whole[0][h] - gram[h, k] + np.diag(precision[h])
        coef[k, :, h] = np.linalg.solve(others, whole[1][h] - pull[h, k])
    sums, rows = summary @ coef[inputs.part], np.any([head.rows for head in heads], axis=0)
    centre = sums.mean(0)
    spread = np.maximum((sums - centre)[rows].std(0), 1e-6)
    return Sums(form, coef / spread, centre / spread)


def _precisions(gram: Array, pull: Array, rows: Array) -> Array:
    """(heads, columns), by MacKay's updates: each head's size times each column's share."""
    size, share, noise = np.full(len(gram), 1e-3), np.ones(gram.shape[1]), np.ones(len(gram))
    for iteration in range(8):
        precision = (noise / size)[:, None] / share
        inverse = np.linalg.inv(gram + precision[..., None] * np.eye(len(share)))
        coef = np.einsum("hij,hj->hi", inverse, pull)
        determined = np.maximum(1 - precision * np.einsum("hii->hi", inverse), 1e-9)
        left = rows - (coef * pull).sum(1) - (precision * coef**2).sum(1)
        noise = np.maximum(left / np.maximum(rows - determined.sum(1), 1), 1e-3)
        size = np.maximum((coef**2 / share).sum(1) / determined.sum(1), 1e-12)
        if iteration >= 2:
            share = ((coef**2 / size[:, None]).sum(0) + 0.02) / (determined.sum(0) + 0.02)
    return (noise / size)[:, None] / share
