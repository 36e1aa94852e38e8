"""Follows several outcomes on one grid. Follow-up for one goes on after another has happened."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import label
from deepinc.data.names import fold
from deepinc.data.panel import Endpoint
from deepinc.data.steps.follow_up import FollowUp
from deepinc.data.steps.grid import StepGrid, carried_forward
from deepinc.data.steps.history import NamedColumns
from deepinc.data.steps.outcome_kind import Outcome
from deepinc.data.timeline import Timeline
from deepinc.errors import InputError

# An event is taken to end the table's rows if it is the last of this share of those who have it.
_ENDS_ROWS, _MIN_EVENTS = 0.9, 10


@dataclass(frozen=True, eq=False)
class SeveralOutcomes:
    """The fields of a `Panel` that describe them, for all subjects of the timeline."""

    endpoints: tuple[Endpoint, ...]
    outcomes: Array
    lengths: Array
    endings: Array
    competed: Array
    followed: Array

    def fields(self, keep: Array) -> dict[str, Any]:
        arrays = {name: values[keep] for name, values in vars(self).items() if name != "endpoints"}
        return arrays | {"endpoints": self.endpoints}

    def steps_free_of_events(self, length: Array) -> Array:
        """The steps that each subject begins before any of the outcomes has ended."""
        real = [not endpoint.control for endpoint in self.endpoints]
        return np.minimum(length, self.lengths[:, real].min(1))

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
    timeline: Timeline, follow: Callable[[Timeline, Audit], tuple[StepGrid, FollowUp]], audit: Audit
) -> tuple[FollowUp, SeveralOutcomes]:
    """The follow-up that the outcomes share, and each one's own. `follow` gives that of one."""
    endpoints, each, competed = [], [], np.zeros(len(timeline.ids), bool)
    for position, one in enumerate(timeline.each_outcome):
        own = Audit(flow=[*audit.flow], columns=[*audit.columns])
        grid, followed = follow(one, own)
        # Another outcome may use those rows.
        own.findings = [finding for finding in own.findings if finding.key != "rows_after_end"]
        audit.adopt(own)
        if position == 0:
            audit.flow, audit.cut, audit.unexamined = own.flow, own.cut, own.unexamined
        endpoints.append(_endpoint(one, followed.outcome, timeline))
        name, _, described = own.columns[-1]
        audit.columns.append((name, "control" if endpoints[-1].control else "outcome", described))
        each.append(followed)
        competed |= grid.ended[np.arange(len(competed)), followed.length - 1] & followed.ended
    return _shared(timeline, endpoints, each, competed, audit)


def _endpoint(one: Timeline, outcome: Outcome, shared: Timeline) -> Endpoint:
    name, layout = one.columns.single["outcome"].name, one.layout
    control = fold(name) in map(fold, shared.controls)
    if control and outcome.kind != "risk":
        raise InputError(
            f"The control {name!r} is no event. Name the values that are the event, as in "
            f"event=['{name}=1'], or leave it out."
        )
    event = tuple(map(label, layout.event))
    return Endpoint(
        name, outcome.kind, outcome.final_only, one.measured, control, event, layout.count_events
    )


def _shared(
    timeline: Timeline,
    endpoints: list[Endpoint],
    each: list[FollowUp],
    competed: Array,
    audit: Audit,
) -> tuple[FollowUp, SeveralOutcomes]:
    steps = np.arange(timeline.axis.count)
    lengths, endings = (np.column_stack([getattr(f, k) for f in each]) for k in ("length", "ended"))
    values = np.stack([followed.outcome.values for followed in each], axis=-1)
    control = np.array([endpoint.control for endpoint in endpoints])
    is_event = np.array([endpoint.kind == "risk" for endpoint in endpoints])

    # Whoever leaves, leaves for all. A measure that is merely missing at the end was skipped.
    leaving = ~endings & (lengths > 0) & (is_event | (timeline.layout.skips == "end"))
    length = np.minimum(lengths.max(1), np.where(leaving, lengths, len(steps)).min(1))
    over = (lengths[:, ~control] == 0).any(1) & (lengths[:, 0] > 0)
    audit.lose("another outcome before the start", over.sum(), each[0].outcomes[over].sum())
    length[(lengths[:, ~control] == 0).any(1)] = 0
    endings &= lengths <= length[:, None]
    at_risk = lengths > 0
    for k in np.flatnonzero(control):
        earlier = timeline.each_outcome[k].earlier
        at_risk[:, k] &= sum(v for what, v in earlier.items() if "events" in what) == 0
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
    first = values[..., 0].copy()
    after = endings[:, :1] & (steps >= lengths[:, :1]) & (steps < length[:, None])
    first = np.where(followed, np.where(after, carried_forward(first), first), np.nan)
    kind = "binary" if is_event[0] else endpoints[0].kind
    shared = FollowUp(
        length, ended, replace(each[0].outcome, values=first, kind=kind), each[0].outcomes
    )
    whole = np.array_equal(values, values.astype(np.float32), equal_nan=True)
    values = values.astype(np.float32) if whole else values
    several = SeveralOutcomes(
        tuple(endpoints), values, lengths * at_risk, endings, competed, followed
    )
    return shared, several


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
    last = values.shape[1]
    for k, endpoint in enumerate(endpoints):
        early = (values[:, :, k] == 1).any(1) & (lengths[:, k] < last) & (endpoint.kind == "risk")
        stops = early & (length == lengths[:, k]) & ~ended
        if stops.sum() >= max(_MIN_EVENTS, _ENDS_ROWS * early.sum()):
            audit.warn(
                "outcome_ends_follow_up",
                f"Follow-up stops at {endpoint.name!r}, which the other outcomes read as leaving. "
                "So their estimates are of what would have happened had it not stopped.",
                f"If it rules them out, as death does, give competing=[{endpoint.name}].",
                serious=True,
            )
