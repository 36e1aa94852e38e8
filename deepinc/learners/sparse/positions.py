"""Names the coefficients of formats 1 to 3, which were matched to their terms by position."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from deepinc.learners.heads import Given
from deepinc.learners.protocol import State
from deepinc.learners.sparse.terms import (
    BENDS,
    CLOCK,
    FIRST_STEP,
    PAST,
    Columns,
    Factor,
    Term,
    bent,
    term_name,
)

# Those formats had further forms, and products, only up to so many inputs.
_WIDEST_FOR_FORMS, _WIDEST_FOR_PAIRS = 80, 14


def with_names(saved: State, columns: Columns, given: Given) -> State:
    """One head's saved regression, with its terms named and the unused ones left out."""
    used = np.flatnonzero(saved["coef"])
    names = np.array([*map(term_name, _in_order(columns, given))], str)
    return saved | {"terms": names[used], "coef": saved["coef"][used]}


def _in_order(columns: Columns, given: Given) -> list[Term]:
    """All the terms of those formats, in the order of their coefficients."""
    main, derived, arms = (
        columns.of("arrival", "baseline"),
        columns.of("derived"),
        columns.of("arm"),
    )
    history = _times(main + columns.of("clock", "knot") + derived + bent(derived, BENDS))
    history += _times(derived, columns.last_treatment) + _times(derived, CLOCK)
    history += combinations(derived, 2)
    by_arm = _times(arms) + _times(derived, arms[0])
    if len(main) <= _WIDEST_FOR_FORMS:
        bends = bent([factor for factor in main if factor in columns.smooth], BENDS)
        history += _times(bends)
        if len(main) <= _WIDEST_FOR_PAIRS:
            history += combinations(main, 2)
        by_arm += _times([*main, *bends, CLOCK], arms[0])
        for arm in arms[1 : 2 if columns.inputs.ordered else None]:
            by_arm += _times(main, arm)
        history += _times(columns.of("last_dose"))
        if columns.inputs.outcome.shape[1] > 1:
            history += _times(bent(columns.of("arrival"), PAST))
            for by in (columns.last_treatment, FIRST_STEP, CLOCK):
                history += _times(main, by)
    outcome = columns.of("outcome")
    smooth = [factor for factor in outcome if factor in columns.smooth]
    seen = _times(bent(outcome, ["levelled", "beyond"]) + bent(smooth, BENDS))
    seen += _times(outcome, arms[0])
    return [term for terms in (history, by_arm, seen)[: given + 1] for term in terms]


def _times(factors: list[Factor], *others: Factor) -> list[Term]:
    return [(factor, *others) for factor in factors]
