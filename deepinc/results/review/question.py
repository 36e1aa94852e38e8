"""Warnings about what was asked: the question, the estimator and the settings."""

from __future__ import annotations

import numpy as np

from deepinc.data.audit import UNFINISHED, Audit
from deepinc.data.codes import MIN_CARRIERS
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.estimation.grid import Grid
from deepinc.estimation.reliability import (
    CERTAIN,
    CHECKS,
    SELECTED,
    UNADJUSTED,
)
from deepinc.findings import Review
from deepinc.results.question import acts_on_certain_rows
from deepinc.results.record import Record
from deepinc.results.review.positivity import review_stranded
from deepinc.results.sensitivity import possible_dropout
from deepinc.settings import Settings


def review_question(study: Study, settings: Settings, grid: Grid, review: Review) -> None:
    """Warn of what is wrong with asking this question of this study, whatever the fit."""
    if settings.chosen_estimator.models:
        review_stranded(study.panel, grid, review)
    _review_unexamined(study.panel, grid, study.audit, review)
    if settings.only is None:
        return
    review.look_for(CERTAIN, CHECKS[CERTAIN].reason)
    if acts_on_certain_rows(study.panel, settings):
        review.warn(
            CERTAIN,
            f"On the rows that {str(settings.only)!r} marks, {study.audit.name('treatment')!r} is "
            "certain, so delta changes nothing.",
            "only= must be known before its row's treatment: mark the rows by the treatment of "
            "the step before.",
            serious=True,
        )


def _review_unexamined(panel: Panel, grid: Grid, audit: Audit, review: Review) -> None:
    """Warn of horizons at which the event was not looked for, but is read as absent."""
    if blank_times := [panel.times[t] for t in grid.horizons if t in audit.unexamined]:
        other_times = [str(time) for t, time in enumerate(panel.times) if t not in audit.unexamined]
        review.warn(
            "unexamined",
            f"{audit.name('outcome')!r} is blank at time {', '.join(map(str, blank_times))}, "
            "which is read as no event. If the event was not looked for then, the risk there is "
            "too low.",
            f"horizons=[{','.join(other_times)}] gives the other times.",
        )


def review_estimator(record: Record, review: Review) -> None:
    """Warn where the chosen estimator or learner is not valid by its nature."""
    panel, estimator = record.panel, record.settings.chosen_estimator
    remedy = "It is there for comparison; quote the default estimator."
    if estimator.caveat:
        review.warn("estimator", estimator.caveat)
    lost = record.study.audit.found(UNFINISHED) or not panel.observed[:, -1].all()
    if estimator.population and lost:
        text = "No cell is reliable, since this estimator ignores dropout."
        review.warn(SELECTED, text, remedy, serious=True)
    if not estimator.models:
        text = "No effect is reliable, since this estimator ignores confounding."
        review.warn(UNADJUSTED, text, remedy, serious=True)
    if estimator.population and panel.ends[:, :-1].any():
        review.warn(
            "selected_by_events",
            "With terminal events, this estimator is biased even if people leave and are treated "
            "completely at random: those whose follow-up ends early have fewer chances to be left "
            "out, so they count too much.",
            "Use the default estimator.",
            serious=True,
        )
    if estimator.models and (caveat := record.settings.chosen_learner().caveat):
        review.warn("learner", caveat)


def review_dropout_shift(record: Record, review: Review) -> None:
    """Warn if `dropout` would put a probability outside [0, 1] for those who were lost."""
    if not (gamma := record.settings.dropout):
        return
    low, high = possible_dropout(record, record.grid.horizons)
    if (impossible := np.flatnonzero((gamma < low) | (gamma > high))).size:
        h, out_of_range = impossible[-1], "below 0" if gamma < 0 else "above 1"
        review.warn(
            "impossible_dropout",
            f"dropout={gamma:g} cannot hold at {len(impossible)} of {len(low)} times, since it "
            f"would give those who were lost a probability {out_of_range}.",
            f"At time {record.panel.times[record.grid.horizons[h]]}, give a value from "
            f"{low[h]:z.2g} to {high[h]:.2g}.",
        )


def review_subgroups(record: Record, review: Review) -> None:
    """Warn of subgroups so small that naming one could identify its members."""
    if small := record.panel.small_groups():
        review.warn(
            "small_subgroup",
            f"{len(small)} subgroup(s) have fewer than {MIN_CARRIERS} subjects, so the report "
            "does not name them.",
            "Merge them with others.",
            private=f"They are {', '.join(map(repr, small))}.",
        )
