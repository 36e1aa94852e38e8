"""The study as arrays: the one form in which every other package sees the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from deepinc.data.arrays import Array, Label, OutcomeKind, lag
from deepinc.data.codes import MIN_CARRIERS, Codes
from deepinc.data.doses import YES_OR_NO, DoseScale

AGE_PREFIX = "the time since "  # starts the name of a column that dates a carried value
# The names of two columns that may join the baseline.
TREATMENT_BEFORE = "the treatment just before time zero"
EVER_TREATED = "any treatment before time zero"


@dataclass(frozen=True)
class Endpoint:
    """One of several outcomes, or a negative control."""

    name: str
    kind: OutcomeKind
    final_only: bool = False  # as in `Panel`
    at_ends: bool = False  # likewise
    control: bool = False
    event: tuple[str, ...] = ()  # the values of its column that are the event
    counted: bool = False  # it is a running count of events


@dataclass(frozen=True, eq=False)
class Panel:
    """n subjects over T steps. Each subject has a row at the first `length` steps.

    A step runs: history H -> treatment A -> stays R -> outcome Y -> returns R'.
    Missing numbers are NaN, and so is everything after a subject's last row.
    """

    times: tuple[Label, ...]
    kind: OutcomeKind
    final_only: bool  # the outcome exists at the last step alone
    group_labels: tuple[Label, ...]
    ids: Array  # (n,) text
    length: Array  # (n,)
    ended: Array  # (n,) the last row is a terminal event
    baseline: Array  # (n, B)
    covariates: Array  # (n, T, P)
    treatment: Array  # (n, T) bool
    outcome: Array  # (n, T)
    eligible: Array  # (n, T) bool: delta may act on this row
    cluster: Array  # (n,) codes; without clusters, each subject is one
    weights: Array  # (n,)
    group: Array  # (n,) positions in `group_labels`; (n, columns) if `by` names several
    unseen: Array  # (n, T) bool: a missed visit, whose covariates and treatment are the last seen
    # Some missed visits lack the outcome, so attending is a further gate at each horizon.
    attendance_gate: bool = False
    absorbing: tuple[bool, bool] = (False, False)  # nobody starts treatment late; nobody stops
    baseline_names: tuple[str, ...] = ()  # for messages
    covariate_names: tuple[str, ...] = ()
    cluster_name: str = ""
    strata: Array | None = None  # (n,) codes; each cluster lies in one
    # For a treatment that is not yes or no. `treatment` then marks the higher doses.
    doses: DoseScale | None = None
    dose: Array | None = None  # (n, T): positions on that scale
    # The substeps of each given step. `window` and `memory` count in given steps.
    parts: int = 1
    at_ends: bool = False  # the outcome is a measure, taken at the last substep alone
    still: tuple[int, ...] = ()  # the substeps at which treatment cannot change
    modifier: Array | None = None  # (n,): a number in `by`; `group` is then the nearest label
    advice: Array | None = None  # (n, T, rules): the level that each advises, or -1
    rule_state: Array | None = None  # (n, T, rules, any): what the regressions must know of each
    codes: Codes | None = None
    empty_clusters: tuple[int, ...] = ()  # in each stratum, those whose weights were all 0
    embedded: Array | None = None  # (n, T, any): inside a learner, a pretrained encoder's input
    lots: Array | None = None  # (n, T, rules): the chance that each advises treatment, if drawn
    acts_on: Array | None = None  # (n, T, levels): the natural treatments that a map may change
    known_propensity: Array | None = None  # (n, T): by design; NaN where it must be learned
    # In sequential trials, a subject is one person's entry into one trial.
    trial: Array | None = None  # (n,), from 1
    treatment_only: Array | None = None  # (n, any): history that only the propensity score may read
    # With several outcomes, follow-up is as long as any of them needs. See `for_outcome`.
    endpoints: tuple[Endpoint, ...] = ()
    outcomes: Array | None = None  # (n, T, endpoints)
    lengths: Array | None = None  # (n, endpoints); 0 for a subject who is not at risk
    endings: Array | None = None  # (n, endpoints): as `ended`
    competed: Array | None = None  # (n,): follow-up ends with a competing event
    followed: Array | None = None  # (n, T): the subject stays until the step's outcomes

    def __post_init__(self) -> None:
        for array in self.arrays().values():
            array.setflags(write=False)

    def arrays(self) -> dict[str, Array]:
        """Return, by name, the fields that have an entry for each subject."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def take(self, subjects: Array) -> Panel:
        """Return the panel of these subjects, given as positions or as a mask."""
        chosen: dict[str, Any] = {name: array[subjects] for name, array in self.arrays().items()}
        return replace(self, **chosen, codes=self.codes and self.codes.take(subjects))

    def join(self, other: Panel) -> Panel:
        """Return this panel's subjects followed by the other's, which are of the same study."""
        theirs = other.arrays()
        both: dict[str, Any] = {k: np.concatenate([v, theirs[k]]) for k, v in self.arrays().items()}
        return replace(
            self, **both, codes=self.codes and other.codes and self.codes.join(other.codes)
        )

    def for_outcome(self, position: int) -> Panel:
        """Return the same subjects and history, with one of `endpoints` as the only outcome.

        For a negative control, a competing event counts as leaving. Its risk then depends on its
        own hazard alone, which a treatment that prevents deaths does not change.
        """
        assert self.outcomes is not None
        assert self.lengths is not None
        assert self.endings is not None
        assert self.followed is not None
        assert self.competed is not None
        endpoint, at_risk = self.endpoints[position], self.lengths[:, position] > 0
        length, ended = self.lengths[:, position].clip(min=1), self.endings[:, position] | ~at_risk
        present = np.arange(self.steps) < length[:, None]
        outcome, followed = self.outcomes[..., position].astype(float), self.followed & present
        outcome[~at_risk, 0] = 0  # they stay in the panel for one step, with a weight of 0
        if endpoint.control:
            lost = at_risk & self.competed & (length == self.length)
            outcome[lost, length[lost] - 1], followed[lost, length[lost] - 1] = np.nan, False
            ended = ended & ~lost
        alone = replace(
            self,
            kind=endpoint.kind,
            final_only=endpoint.final_only,
            at_ends=endpoint.at_ends,
            endpoints=(endpoint,),
            outcome=outcome,
            length=length,
            ended=ended,
            followed=followed,
            weights=np.where(at_risk, self.weights, 0.0),
            treatment=self.treatment & present,
            eligible=self.eligible & present,
            unseen=self.unseen & present,
            outcomes=None,
            lengths=None,
            endings=None,
            competed=None,
        )
        return alone.with_attendance_gate()

    def with_attendance_gate(self) -> Panel:
        """Return the panel with `attendance_gate` set if a missed visit lacks a due outcome."""
        missed = self.unseen & ~self.recorded & self.measured
        return replace(self, attendance_gate=not self.final_only and bool(missed.any()))

    def outcome_named(self, name: str) -> Array:
        """Return one outcome's values, as (n, T). Of several, each is carried past its ending."""
        if self.outcomes is None:
            return self.outcome
        names = [endpoint.name for endpoint in self.endpoints]
        return self.for_outcome(names.index(name)).carried_outcome

    @property
    def persons(self) -> Array:
        """Return each subject's id in the table, which a person's entries into trials share."""
        return self.ids if self.trial is None else np.char.rpartition(self.ids, "#")[:, 0]

    @property
    def n(self) -> int:
        """Return the number of subjects."""
        return len(self.length)

    @property
    def steps(self) -> int:
        """Return the number of steps, T. If steps are divided, each substep counts."""
        return len(self.times)

    def small_groups(self) -> list[Label]:
        """Return the subgroups with so few subjects that naming one could identify them."""
        if self.modifier is not None:
            return []
        sizes = np.bincount(self.group.ravel(), minlength=len(self.group_labels))
        pairs = zip(self.group_labels, sizes, strict=False)
        return [label for label, size in pairs if size < MIN_CARRIERS]

    @property
    def scale(self) -> DoseScale:
        """Return the levels of the treatment, whether it is a dose or a yes or no."""
        return self.doses or YES_OR_NO

    @property
    def level(self) -> Array:
        """Return each row's position on the treatment's `scale`, as (n, T)."""
        return self.treatment.view(np.int8) if self.dose is None else self.dose

    @cached_property
    def amount(self) -> Array:
        """Return each row's treatment in units, as (n, T)."""
        return self.scale.amounts[self.level]

    @property
    def arm_codes(self) -> Array:
        """Return each arm's contrasts in the outcome's regression, as (arms, any)."""
        return self.scale.codes

    @property
    def treatment_codes(self) -> Array:
        """Return the `arm_codes` at each row's treatment, as (n, T, any)."""
        return self.taken([code[None, None] for code in self.arm_codes])

    def at_last_row(self, values: Array, step: int) -> Array:
        """Return, from (n, T) values, each subject's at their last row up to this step."""
        return values[np.arange(self.n), np.minimum(self.length - 1, step)]

    def taken(self, arms: Sequence[Array], step: int | None = None) -> Array:
        """Return, from values for each arm, those at each row's own treatment.

        With `step`, the rows are those of the subjects who are present at that step.
        """
        rows = slice(None) if step is None else (self.present[:, step], step)
        return self.scale.pick(arms, self.level[rows])

    @cached_property
    def present(self) -> Array:
        """Return where the subject has a row, as (n, T)."""
        return np.arange(self.steps) < self.length[:, None]

    @property
    def seen(self) -> Array:
        """Return where the subject has a row that is no missed visit, as (n, T)."""
        return self.present & ~self.unseen

    @cached_property
    def recorded(self) -> Array:
        """Return where the row has an outcome, as (n, T)."""
        return ~np.isnan(self.outcome)

    @cached_property
    def returns(self) -> Array:
        """Return R', as (n, T): whether the subject has a row at the next step."""
        return np.arange(1, self.steps + 1) < self.length[:, None]

    @cached_property
    def attends(self) -> Array:
        """Return where the row has a recorded treatment or outcome, as (n, T)."""
        return self.present & (~self.unseen | self.recorded)

    @cached_property
    def attends_next(self) -> Array:
        """Return where the subject `attends` at the next step, as (n, T)."""
        return np.roll(self.attends, -1, axis=1) & self.returns

    @cached_property
    def settled(self) -> Array:
        """Return where the treatment is certain to be the one before, as (n, T)."""
        nobody_starts, nobody_stops = self.absorbing
        steps = np.arange(self.steps)
        stuck = np.where(lag(self.treatment), nobody_stops, nobody_starts) & (steps > 0)
        return self.present & (self.unseen | stuck | np.isin(steps, self.still))

    @property
    def free(self) -> Array:
        """Return the rows on which the treatment is chosen, as (n, T)."""
        return self.present & ~self.settled

    @cached_property
    def stays(self) -> Array:
        """Return R, as (n, T): whether the outcome is recorded, or a later row exists."""
        return self._has_outcomes | self.returns

    @property
    def _has_outcomes(self) -> Array:
        """Return where this outcome is recorded, or the subject was followed for another."""
        return self.recorded if self.followed is None else self.recorded | self.followed

    @cached_property
    def ends(self) -> Array:
        """Return the rows on which a terminal event happens, as (n, T)."""
        return self.present & ~self.returns & self.ended[:, None]

    @property
    def has_competing_events(self) -> bool:
        """Say, for a risk, whether another terminal event rules it out before the last step."""
        return bool((self.ends & (self.outcome != 1))[:, :-1].any())

    @cached_property
    def may_return(self) -> Array:
        """Return the rows after whose outcome the subject may return or leave, as (n, T)."""
        return self._has_outcomes & ~self.ends & (np.arange(self.steps) < self.steps - 1)

    @cached_property
    def carried_outcome(self) -> Array:
        """Return the outcome with its final value kept after a terminal event, as (n, T)."""
        final = self.outcome[np.arange(self.n), self.length - 1]
        return np.where(~self.present & self.ended[:, None], final[:, None], self.outcome)

    @cached_property
    def observed(self) -> Array:
        """Return where the outcome is known, as (n, T): recorded, or final after an ending."""
        return ~np.isnan(self.carried_outcome)

    @cached_property
    def measured(self) -> Array:
        """Return the steps at which the study measures the outcome, as (T,)."""
        if self.final_only:
            return np.arange(self.steps) == self.steps - 1
        return self.reported if self.at_ends else np.ones(self.steps, bool)

    @cached_property
    def reported(self) -> Array:
        """Return the steps that end one of those that the user asked for, as (T,)."""
        return np.arange(1, self.steps + 1) % self.parts == 0

    @property
    def reported_times(self) -> tuple[Label, ...]:
        """Return the labels of the `reported` steps."""
        return self.times[self.parts - 1 :: self.parts]
