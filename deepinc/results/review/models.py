"""Warnings about the fitted nuisance models."""

from __future__ import annotations

from collections import Counter

import numpy as np

from deepinc.findings import Review
from deepinc.results.record import Record

MIN_SKILL = -0.2  # a little below 0 is the noise of a head that has nothing to learn
# Of the dose's variance given the history. Here the gaps between doses are twice that spread.
MAX_ROUNDING_SHARE = 0.25
_MODEL_OF_HEAD = {
    "propensity": "propensity score",
    "doses": "dose",
    "outcome": "outcome",
    "value": "outcome",
}


def _model_name(head: str) -> str:
    """Return the model that a head belongs to. Every head that is not listed is about dropout."""
    return _MODEL_OF_HEAD.get(head, "censoring")


def review_skill(record: Record, review: Review) -> None:
    """Warn of each model that predicts clearly worse than a constant."""
    scores = record.scores
    if len(scores):
        review.look_for("negative_skill", "a model that predicts worse than a constant")
    for head in scores.loc[scores["skill"] < MIN_SKILL, "head"]:
        review.warn(
            "negative_skill",
            f"The {_model_name(head)} model (the {head} head) predicts worse "
            "than a constant does, which adds noise.",
            "Try fewer covariates or another learner.",
        )


def review_budget(record: Record, review: Review) -> None:
    """Warn if, in half of the folds or more, a head would have gained from more training."""
    states = [state for state in record.fitted.states.values() if "improving" in state]
    if states:
        review.look_for("still_improving", "a network that was still improving at its last step")
    counts = Counter(head for state in states for head in state["improving"].tolist())
    heads = [head for head, count in counts.items() if 2 * count >= len(states)]
    if models := sorted({_model_name(head) for head in heads}):
        steps = max(int(state["steps"]) for state in states)
        remedy = f"Give trainer.steps={max(2 * steps, 500)}"
        if record.settings.trainer.max_epochs:
            remedy += ", and leave out trainer.max_epochs"
        review.warn(
            "still_improving",
            f"The network's budget of {steps:,} steps ran out while it was still improving the "
            f"{' model and the '.join(models)} model.",
            f"{remedy}.",
        )


def review_rounding(record: Record, review: Review) -> None:
    """Warn if rounding the doses makes much of their variance given the history.

    Delta acts on the dose's spread given the history, which rounding must not swamp.
    """
    if not record.panel.scale.rounding:
        return
    review.look_for("rounded_doses", "rounding that swamps the dose's own spread")
    subjects, panel = record.sample
    residual = panel.amount - record.fitted.mean_gates(subjects).expected(panel)
    share = record.panel.scale.rounding**2 / np.mean(residual[panel.free] ** 2)
    if share > MAX_ROUNDING_SHARE:
        review.warn(
            "rounded_doses",
            f"The history all but decides the dose, so rounding it makes {min(share, 1):.0%} of "
            "the variance on which delta acts, and the effects may be biased.",
            "Give as the treatment the part that is chosen, such as the dose per kilogram or its "
            "change.",
        )
