"""Estimates the bias that the fitted models have left, and warns where it is too large."""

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
from deepinc.results.reported import references


def with_bias_estimated(record: Record) -> Record:
    """Return the record with each cell's estimated bias, and at most one warning of it."""
    cells, shape = record.cells, record.cells.ess.shape
    if cells.curvature is None:  # nobody was held out
        return replace(record, cells=replace(cells, bias=np.zeros(shape)))
    joint = {"treatment": JointBias.of_treatment(cells), "dropout": JointBias.of_dropout(cells)}
    review = Review()
    biased = _review_balance(record, review) | _review_joint_check(record, joint, review)
    propensity_bias = record.fitted.propensity_error * cells.curvature
    cells = replace(
        cells,
        curvature=None,
        propensity_bias=propensity_bias,
        bias=propensity_bias + sum(source.size for source in joint.values()),
        biased=np.broadcast_to(biased.astype(float), shape),
    )
    return replace(record, cells=cells, review=Review(review.findings[:1]))


def _review_balance(record: Record, review: Review) -> Array:
    """Warn of each summary that is still out of balance, and return the columns that fail."""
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


def _review_joint_check(record: Record, joint: dict[str, JointBias], review: Review) -> Array:
    """Warn of more bias than an interval can allow for, and return the cells that fail."""
    sampling, policy = record.samplings[0][1], record.grid.policy
    # For each column, that of the null delta or, with arms, of the first arm.
    reference = references(record, policy.null if policy.has_null else None)
    std_errors = sampling.std_error, contrast(sampling, reference, "difference").std_error
    biased = np.zeros(sampling.estimate.shape, bool)
    for source, bias in joint.items():
        size = bias.too_large(std_errors, reference)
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
