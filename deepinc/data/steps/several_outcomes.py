"""Follows several outcomes on one grid. Follow-up for one goes on after another has happened."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.columns.values import label
from deepinc.data.names import fold
from deepinc.data.panel import Endpoint
from deepinc.data.steps.follow_up import FollowUp
from deepinc.data.steps.grid import StepGrid, carried_forward
from deepinc.data.steps.history import NamedColumns
from deepinc.data.steps.outcome_kind import Outcome
from deepinc.data.timeline import Timeline
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class SeveralOutcomes:
    """The fields of a `Panel` that describe several outcomes, for all subjects of the timeline."""

    endpoints: tuple[Endpoint, ...]
    outcomes: Array
    lengths: Array
    endings: Array
    competed: Array
    followed: Array

    def fields(self, keep: Array) -> dict[str, Any]:
        """Return them by name, for the subjects in a mask."""
        arrays = {name: values[keep] for name, values in vars(self).items() if name != "endpoints"}
        return arrays | {"endpoints": self.endpoints}

    def steps_free_of_events(self, length: Array) -> Array:
        """Return each subject's steps up to the first end of any outcome that is no control."""
        not_control = [not endpoint.control for endpoint in self.endpoints]
        return np.minimum(length, self.lengths[:, not_control].min(1))

    def add_pasts(self, covariates: NamedColumns, keep: Array, present: Array) -> None:
        """Add each outcome's past to the history. A measure in dated records is there already."""
        for k, endpoint in enumerate(self.endpoints):
            if endpoint.control or endpoint.at_ends or endpoint.final_only:
                continue
            is_event = endpoint.kind == "risk" or endpoint.counted
            past = lag(carried_forward(self.outcomes[keep, :, k].astype(float)), np.nan)
            past = np.where(present, np.nan_to_num(past) if is_event else past, np.nan)
            covariates.add(past, f"earlier {endpoint.name}")


def follow_several(
    timeline: Timeline,
    follow_one: Callable[[Timeline, Audit], tuple[StepGrid, FollowUp]],
    audit: Audit,
) -> tuple[FollowUp, SeveralOutcomes]:
    """Return the follow-up that the outcomes share, and that of each one.

    `follow_one` places and follows the timeline of a single outcome.
    """
    endpoints, follow_ups = [], []
    subjects, competed = np.arange(len(timeline.ids)), np.zeros(len(timeline.ids), bool)
    for position, single in enumerate(timeline.each_outcome):
        its_audit = Audit(flow=[*audit.flow], columns=[*audit.columns])
        grid, follow_up = follow_one(single, its_audit)
        # Another outcome may use those rows.
        its_audit.findings = [f for f in its_audit.findings if f.key != "rows_after_end"]
        audit.adopt(its_audit)
        if position == 0:  # the participant flow is that of the first outcome
            audit.flow, audit.cut = its_audit.flow, its_audit.cut
            audit.unexamined = its_audit.unexamined
        endpoint = _endpoint(single, follow_up.outcome, timeline.controls)
        name, _, description = its_audit.columns[-1]
        audit.columns.append((name, "control" if endpoint.control else "outcome", description))
        endpoints.append(endpoint)
        follow_ups.append(follow_up)
        competed |= grid.ended[subjects, follow_up.length - 1] & follow_up.ended
    return _combine(timeline, endpoints, follow_ups, competed, audit)


def _endpoint(single: Timeline, outcome: Outcome, controls: Sequence[str]) -> Endpoint:
    """Describe the outcome of a timeline that has one. A control must be an event."""
    name, layout = single.columns.single["outcome"].name, single.layout
    control = fold(name) in map(fold, controls)
    if control and outcome.kind != "risk":
        raise InputError(
            f"The control {name!r} is no event. Name the values that are the event, as in "
            f"event=['{name}=1'], or leave it out."
        )
    event = tuple(map(label, layout.event))
    return Endpoint(
        name, outcome.kind, outcome.final_only, single.measured, control, event, layout.count_events
    )


def _combine(
    timeline: Timeline,
    endpoints: list[Endpoint],
    follow_ups: list[FollowUp],
    competed: Array,
    audit: Audit,
) -> tuple[FollowUp, SeveralOutcomes]:
    """Merge the outcomes' follow-ups into one, which lasts until the subject leaves or all end.

    `lengths` and `endings` are (n, endpoints). `length` and `ended` are the shared ones, as (n,).
    """
    steps, first = np.arange(timeline.axis.count), follow_ups[0]
    lengths = np.column_stack([follow_up.length for follow_up in follow_ups])
    endings = np.column_stack([follow_up.ended for follow_up in follow_ups])
    values = np.stack([follow_up.outcome.values for follow_up in follow_ups], axis=-1)
    is_control = np.array([endpoint.control for endpoint in endpoints])
    is_event = np.array([endpoint.kind == "risk" for endpoint in endpoints])

    # Whoever leaves, leaves for all. A measure that is merely missing at the end was skipped.
    leaving = ~endings & (lengths > 0) & (is_event | (timeline.layout.skips == "end"))
    length = np.minimum(lengths.max(1), np.where(leaving, lengths, len(steps)).min(1))

    # A subject must start at risk of every outcome. An earlier control rules out only that control.
    excluded = (lengths[:, ~is_control] == 0).any(1)
    newly_lost = excluded & (first.length > 0)
    audit.lose(
        "another outcome before the start", newly_lost.sum(), first.outcomes[newly_lost].sum()
    )
    length[excluded] = 0
    at_risk = lengths > 0
    for k in np.flatnonzero(is_control):
        earlier = timeline.each_outcome[k].earlier
        at_risk[:, k] &= sum(counts for what, counts in earlier.items() if "events" in what) == 0

    endings &= lengths <= length[:, None]
    lengths = np.where(endings, lengths, length[:, None])
    values[steps[:, None] >= lengths[:, None]] = np.nan
    ended = endings.all(1) | (competed & (endings & (lengths == length[:, None])).any(1))
    # A mark on every last row says only that follow-up was complete.
    complete = length == len(steps)
    competed = competed & ended & ~(complete & competed[complete].all())
    _question_final_events(endpoints, values, lengths, length, ended, audit)

    # An event is on record even if its subject is lost early in the step, so it shows nothing.
    followed = (~np.isnan(values) & ~((values == 1) & is_event)).any(-1)
    followed |= (steps == length[:, None] - 1) & ended[:, None]
    followed |= (steps < length[:, None] - 1) & is_event.any()

    # The shared outcome is the first, which keeps its final value while the others go on.
    y = values[..., 0]
    after_its_end = endings[:, :1] & (steps >= lengths[:, :1]) & (steps < length[:, None])
    y = np.where(followed, np.where(after_its_end, carried_forward(y), y), np.nan)
    kind = "binary" if is_event[0] else endpoints[0].kind
    shared = FollowUp(length, ended, replace(first.outcome, values=y, kind=kind), first.outcomes)

    if np.array_equal(values, values.astype(np.float32), equal_nan=True):
        values = values.astype(np.float32)  # half the memory, with nothing lost
    lengths = np.where(at_risk, lengths, 0)
    return shared, SeveralOutcomes(tuple(endpoints), values, lengths, endings, competed, followed)


# An event seems to end the records if they stop at it for this many subjects, and for this share
# of those who have it. A few may stop there by chance, and a few go on by mistake.
MIN_STOPS, MIN_STOPPING_SHARE = 10, 0.9


def _question_final_events(
    endpoints: list[Endpoint],
    values: Array,
    lengths: Array,
    length: Array,
    ended: Array,
    audit: Audit,
) -> None:
    """Warn of an outcome after which the records stop, as they do at death."""
    audit.look_for("outcome_ends_follow_up", "an outcome that ends the others' follow-up")
    for k, endpoint in enumerate(endpoints):
        if endpoint.kind != "risk":
            continue
        before_last_step = (values[:, :, k] == 1).any(1) & (lengths[:, k] < values.shape[1])
        goes_on = before_last_step & (length > lengths[:, k])
        stops = before_last_step & ~goes_on & ~ended
        if stops.sum() >= max(MIN_STOPS, MIN_STOPPING_SHARE * (stops | goes_on).sum()):
            audit.warn(
                "outcome_ends_follow_up",
                f"Follow-up stops at {endpoint.name!r}, which the other outcomes read as leaving. "
                "So their estimates are of what would have happened had it not stopped.",
                f"If it rules them out, as death does, give competing=[{endpoint.name}]. If "
                "not, keep the rows that follow it.",
                serious=True,
            )
