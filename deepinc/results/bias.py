"""The bias that the learning has left: what the intervals allow for, and where it is too much."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.estimation.allowance import JointBias
from deepinc.estimation.contrasts import contrast
from deepinc.estimation.reliability import BIASED
from deepinc.findings import Review
from deepinc.results.balance import PREDICTED, balance_table
from deepinc.results.record import Record
from deepinc.results.tables import references


def with_bias_estimated(record: Record) -> Record:
    """The record with each cell's estimated bias, and a finding if it cannot be allowed for."""
    cells, shape = record.cells, record.cells.ess.shape
    if cells.curvature is None:  # nobody was held out
        return replace(record, cells=replace(cells, bias=np.zeros(shape)))
    joint = {"treatment": JointBias.of_treatment(cells), "dropout": JointBias.of_dropout(cells)}
    review = Review()
    biased = _unbalanced(record, review) | _jointly_missed(record, joint, review)
    of_propensity = record.fitted.propensity_error * cells.curvature
    cells = replace(
        cells,
        curvature=None,
        propensity_bias=of_propensity,
        bias=of_propensity + sum(source.size for source in joint.values()),
        biased=np.broadcast_to(biased * 1.0, shape),
    )
    return replace(record, cells=cells, review=Review(review.findings[:1]))


def _unbalanced(record: Record, review: Review) -> Array:
    """The columns that fail because one summary of the history is still out of balance."""
    table, learner = balance_table(record), record.settings.chosen_learner()
    acting = record.grid.acting_columns
    biased = np.zeros(len(acting), bool)
    for row in table[~table["balanced"].astype(bool)].itertuples():
        biased |= acting | (row.predicts != PREDICTED["propensity"])
        review.warn(
            BIASED,
            f"The learning fell short: after weighting, {row.feature} still predicts "
            f"{row.predicts} (z = {abs(row.z):.0f}), and it predicts the outcome too, so the "
            "estimates may be biased.",
            f"Try adding it as a covariate, or {learner.if_unbalanced}.",
            serious=True,
        )
    return biased


def _usual(record: Record) -> Array:
    """For each column, that of the null or, with arms, of the first arm."""
    policy = record.grid.policy
    return references(record, policy.null if policy.has_null else None)


def _jointly_missed(record: Record, joint: dict[str, JointBias], review: Review) -> Array:
    """The cells in which the joint check finds more bias than an interval can allow for."""
    sampling, usual = record.samplings[0][1], _usual(record)
    errors = sampling.std_error, contrast(sampling, usual, "difference").std_error
    biased = np.zeros(sampling.estimate.shape, bool)
    for source, bias in joint.items():
        size = bias.too_large(errors, usual)
        biased |= size > 0
        if size.any():
            review.warn(
                BIASED,
                f"The learning fell short: the joint check finds that the models of {source} and "
                "of the outcome miss the same part of the history, which leaves a bias of up to "
                f"about {size.max():.1f} standard errors.",
                f"Try {record.settings.chosen_learner().if_unbalanced}, or add a summary of the "
                "columns that decide both, such as a count or a score, as a covariate.",
                serious=True,
            )
    return biased
