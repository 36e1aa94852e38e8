"""The terms of the sparse regressions: their names, their values, and which are candidates.

A term is a product of factors, and a factor is a form of one scaled input. A saved run names
each term, as in `abs(arrival[3])*arm[0]`.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepinc.data.arrays import Array, fading_average, lag
from deepinc.learners.heads import Given
from deepinc.learners.history.scaling import Inputs, Scaling, soft_clip

MAX_LEADING = 120  # inputs, in order of relevance, that are tried in further forms and in products
MAX_KNOTS = 12  # of the curve over the steps


def _levelled(y: Array) -> Array:
    return 1.5 * np.tanh(y / 1.5)


FORMS: dict[str, Callable[[Array], Array]] = {
    "": lambda x: x,
    "abs": np.abs,
    "tanh": lambda x: np.tanh(1.5 * x),
    "square": lambda x: x * x / 2,
    "lag": lag,
    "recent": lambda x: fading_average(x, 0.7),
    "long_run": lambda x: fading_average(x, 0.9),
    "levelled": _levelled,
    "beyond": lambda y: y - _levelled(y),
}
BENDS, PAST = ("abs", "tanh", "square"), ("lag", "recent", "long_run")


class Factor(NamedTuple):
    """One scaled input, in one of `FORMS`."""

    source: str  # a key of `Columns.sources`
    column: int
    form: str = ""

    def __str__(self) -> str:
        plain = f"{self.source}[{self.column}]"
        return f"{self.form}({plain})" if self.form else plain


Term = tuple[Factor, ...]
CLOCK, FIRST_STEP = Factor("clock", 0), Factor("clock", 1)


def term_name(term: Term) -> str:
    """The name under which a term is saved."""
    return "*".join(map(str, term))


def read_term(name: str) -> Term:
    """The term that has this name."""
    factors = re.findall(r"(?:(\w+)\()?(\w+)\[(\d+)\]", name)
    return tuple(Factor(source, int(column), form) for form, source, column in factors)


def bent(factors: Sequence[Factor], forms: Sequence[str]) -> list[Factor]:
    """Each of the factors in each of the forms."""
    return [factor._replace(form=form) for form in forms for factor in factors]


@dataclass(frozen=True, eq=False)
class Columns:
    """The inputs that terms are made from."""

    inputs: Inputs
    scaling: Scaling

    @cached_property
    def sources(self) -> dict[str, Array]:
        """Each broadcasts to (n, T, columns)."""
        inputs, steps = self.inputs, self.inputs.outcome.shape[1]
        clock = np.linspace(-1, 1, steps, dtype=np.float32)[:, None]
        knots = np.linspace(-1, 1, min(steps, MAX_KNOTS), dtype=np.float32)
        return {
            "arrival": inputs.arrivals(),
            "baseline": inputs.baseline[:, None],
            "derived": inputs.derived,
            "clock": np.hstack([clock, np.arange(steps)[:, None] == 0])[None],
            "knot": np.maximum(0, 1 - np.abs(clock - knots) * (len(knots) - 1) / 2)[None],
            "last_dose": soft_clip(lag(inputs.treatment[..., 1:])),
            "arm": inputs.treatment,
            "outcome": inputs.outcome,
        }

    def of(self, *sources: str) -> list[Factor]:
        """Every column of these sources."""
        return [Factor(name, j) for name in sources for j in range(self.sources[name].shape[-1])]

    @cached_property
    def smooth(self) -> set[Factor]:
        """The inputs that have more than two values, and so can be bent."""
        scaling = self.scaling
        flags = [*scaling.smooth_arrivals, *scaling.baseline.smooth, *scaling.outcome.smooth]
        factors = zip(self.of("arrival", "baseline", "outcome"), flags, strict=True)
        return {factor for factor, flag in factors if flag} | {*self.of("derived")}

    @property
    def last_treatment(self) -> Factor:
        return Factor("arrival", self.inputs.covariates.shape[2])

    def matrix(self, terms: Sequence[Term], rows: Array) -> Array:
        """(rows, terms): the terms' values on the rows that are marked in (n, T)."""
        blocks = defaultdict(list)
        for factor in dict.fromkeys(factor for term in terms for factor in term):
            blocks[factor.source, factor.form].append(factor)
        values: dict[Factor, Array] = {}
        subject, step = np.nonzero(rows)
        for (source, form), factors in blocks.items():
            block = self._by_column[source][[factor.column for factor in factors]]
            _, subjects, steps = block.shape  # either is 1 if the source does not vary with it
            positions = np.ravel_multi_index((subject, step), (subjects, steps), mode="clip")
            if form in PAST:  # these run along the steps, so they need every row
                block = np.moveaxis(FORMS[form](np.moveaxis(block, 0, -1)), -1, 0)
            block = block.reshape(len(factors), -1).take(positions, axis=1)
            values |= zip(factors, block if form in PAST else FORMS[form](block), strict=True)
        x = np.empty((len(terms), len(subject)), np.float32)
        for column, term in zip(x, terms, strict=True):
            column[:] = values[term[0]] if term else 1
            for factor in term[1:]:
                column *= values[factor]
        return x.T

    @cached_property
    def _by_column(self) -> dict[str, Array]:
        """The sources with their columns first, so that each column is quick to read."""
        return {k: np.ascontiguousarray(np.moveaxis(v, -1, 0)) for k, v in self.sources.items()}

    def main_effects(self, leading: Sequence[Factor], given: Given) -> list[Term]:
        """The terms that every regression starts from."""
        factors = [*leading, *self.of("clock", "last_dose")]
        if given >= Given.TREATMENT:
            factors += self.of("arm")
        if given >= Given.OUTCOME:
            # The outcome's pull on leaving levels off unless the data show that it goes on: too
            # small a chance of staying costs far more than too large a one, since it divides.
            factors += bent(self.of("outcome"), ["levelled"])
        return [(factor,) for factor in factors]

    def further_terms(self, leading: Sequence[Factor], given: Given) -> list[Term]:
        """Bends and the past of the leading inputs, and their products with time and treatment."""
        bends = bent([factor for factor in leading if factor in self.smooth], BENDS)
        terms: list[Term] = [(factor,) for factor in bends]
        if self.inputs.outcome.shape[1] > 1:
            terms += [(f,) for f in bent([f for f in leading if f.source == "arrival"], PAST)]
            terms += [(f, by) for by in (self.last_treatment, FIRST_STEP, CLOCK) for f in leading]
        if given >= Given.TREATMENT:
            linear, *others = self.of("arm")
            terms += [(factor, linear) for factor in (*leading, *bends, CLOCK)]
            others = others[:1] if self.inputs.ordered else others
            terms += [(factor, arm) for arm in others for factor in leading]
        if given >= Given.OUTCOME:
            outcome = self.of("outcome")
            smooth = [factor for factor in outcome if factor in self.smooth]
            terms += [(factor,) for factor in bent(outcome, ["beyond"]) + bent(smooth, BENDS)]
            terms += [(factor, linear) for factor in outcome]
        return terms
