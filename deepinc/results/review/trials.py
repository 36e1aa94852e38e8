"""Tests that sequential trials are alike, as is assumed where not all reach the last time."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.reliability import UNLIKE
from deepinc.findings import Review
from deepinc.learners.history.recent import Recent
from deepinc.results.record import Record

TRIALS_LEVEL = 0.01  # of the test: strict, since failing it rules cells out
# A difference between the first trial and the average one matters from this share of a mean
# probability, or of another outcome's standard deviation. A large study would detect smaller ones.
MAX_TRIAL_DIFFERENCE = 0.05


def review_trials(record: Record, review: Review) -> None:
    """Warn if the trial's number predicts the outcome, or the effect on it, given the history."""
    panel = record.sample[1]
    if panel.treatment_only is None or panel.trial is None:
        return
    review.look_for(UNLIKE, "outcomes that differ between trials, given the history")
    rows = panel.recorded & panel.measured
    subject, y = np.nonzero(rows)[0], panel.outcome[rows]
    trial = panel.trial[subject] - panel.trial.mean()
    treatment = panel.scale.standardised[panel.level[rows]]
    values = np.column_stack([y, trial, trial * treatment])
    residuals, *terms = Recent.of(panel, (3.0, 10.0)).residuals(rows, values, with_y=False).T
    outcome_scale = y.std() if panel.kind == "continuous" else y.mean()
    for term in terms:
        scores = np.bincount(panel.cluster[subject], panel.weights[subject] * term * residuals)
        z = abs(scores.sum()) / np.sqrt(scores @ scores + 1e-300)
        slope = scores.sum() / (panel.weights[subject] @ term**2 + 1e-300)
        p_value = 2 * len(terms) * ndtr(-z)  # two-sided, with Bonferroni's correction
        if (
            p_value < TRIALS_LEVEL
            and abs(slope * trial.min()) > MAX_TRIAL_DIFFERENCE * outcome_scale
        ):
            review.warn(
                UNLIKE,
                f"The trials are not alike: given the history, the outcome differs between early "
                f"and late ones (z = {z:.1f}). So the early ones cannot stand in for those that "
                "do not reach a time.",
                "Give fewer trials, or an earlier until, so that all of them reach the last time.",
                serious=True,
            )
            return


def steps_not_reached(panel: Panel) -> Array:
    """Return a mask, (T,), of the steps that some trial does not reach."""
    assert panel.trial is not None
    lengths = [panel.length[panel.trial == trial].max() for trial in np.unique(panel.trial)]
    return np.arange(panel.steps) >= min(lengths)
