"""Runs the checks of a fit, in the order in which their warnings are shown.

`judged` decides which cells are reliable, which the tables need. `reviewed` then adds the warnings
that need those tables.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.estimation.reliability import BIASED, THIN_ESS, UNLIKE, failures
from deepinc.findings import Review
from deepinc.results.codes import review_code_groups
from deepinc.results.memory import review_memory
from deepinc.results.record import Record
from deepinc.results.review.cells import (
    review_allowance,
    review_ratios,
    review_reference,
    review_thin_cells,
    review_unreliable_cells,
)
from deepinc.results.review.models import review_budget, review_rounding, review_skill
from deepinc.results.review.positivity import review_static_regimes, review_support
from deepinc.results.review.question import (
    review_dropout_shift,
    review_estimator,
    review_question,
    review_subgroups,
)
from deepinc.results.review.trials import review_trials, steps_not_reached


def judged(record: Record) -> Record:
    """Return the record with the cells that fail each check, and the findings that need no table.

    Of its earlier findings only that of bias is kept, since it belongs to the fit.
    """
    review, grid = Review(record.review.found(BIASED)), record.grid
    review_estimator(record, review)
    review_question(record.study, record.settings, grid, review)
    review_trials(record, review)
    keys = {finding.key for finding in (*record.study.audit.findings, *review.findings)}
    failed = failures(record.cells, keys, acting=grid.acting_columns)
    if np.ptp(record.panel.weights):  # there are survey weights
        failed["ess"] = record.cells.ess < THIN_ESS
    if UNLIKE in failed:
        late = steps_not_reached(record.panel)[grid.horizons, None]
        failed[UNLIKE] = np.broadcast_to(late, failed[UNLIKE].shape)
    return replace(record, review=review, failures=failed)


def reviewed(record: Record) -> Record:
    """Return a `judged` and tabulated record with the rest of its findings."""
    review = Review([*record.review.findings], {**record.review.checks})
    for check in (
        review_unreliable_cells,
        review_thin_cells,
        review_allowance,
        review_reference,
        review_static_regimes,
        review_support,
        review_memory,
        review_rounding,
        review_dropout_shift,
        review_code_groups,
        review_budget,
        review_ratios,
        review_skill,
        review_subgroups,
    ):
        check(record, review)
    return replace(record, review=review)
