"""The test that sequential trials are alike, which is assumed where not all reach the last time."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.reliability import UNLIKE
from deepinc.findings import Review
from deepinc.learners.history.recent import Recent
from deepinc.results.record import Record

_LEVEL = 0.01
# A difference between the first trial and the average one matters from this share of a mean
# probability, or of another outcome's standard deviation.
_MATERIAL = 0.05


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
    errors, *terms = Recent.of(panel, (3.0, 10.0)).residuals(rows, values, with_y=False).T
    size = y.std() if panel.kind == "continuous" else y.mean()
    for term in terms:
        scores = np.bincount(panel.cluster[subject], panel.weights[subject] * term * errors)
        z = abs(scores.sum()) / np.sqrt(scores @ scores + 1e-300)
        slope = scores.sum() / (panel.weights[subject] @ term**2 + 1e-300)
        if 2 * len(terms) * ndtr(-z) < _LEVEL and abs(slope * trial.min()) > _MATERIAL * size:
            review.warn(
                UNLIKE,
                f"The trials are not alike: given the history, the outcome differs between early "
                f"and late ones (z = {z:.1f}). So the early ones cannot stand in for those that "
                "do not reach a time.",
                "Give fewer trials, or an earlier until, so that all of them reach the last time.",
                serious=True,
            )
            return


def unreached(panel: Panel) -> Array:
    """(T,): the steps that some trial does not reach."""
    assert panel.trial is not None
    reach = [panel.length[panel.trial == trial].max() for trial in np.unique(panel.trial)]
    return np.arange(panel.steps) >= min(reach)
