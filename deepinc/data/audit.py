"""How a table was read and who was set aside, in a form that a person can check."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any, NoReturn

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.findings import Finding, Review, Severity

# Of the subjects or the outcomes. A larger avoidable loss may change who the study is about, and
# so is said before all else.
MAX_SET_ASIDE_SHARE = 0.2
# The keys of the findings that other code acts on. The first two rule out cells.
COARSE, FORETOLD = "coarse", "foretold"
MUCH_SET_ASIDE, UNFINISHED = "much_set_aside", "unfinished"
CRITERION = "failing the criterion: "  # starts the name of such a stage


@dataclass(frozen=True)
class Stage:
    """One row of the participant flow: what was read, lost or kept."""

    what: str
    subjects: int  # negative for a loss, as `outcomes` is
    outcomes: int
    warning: Finding | None = None  # given only if another setting would keep them

    @property
    def counts_subjects(self) -> bool:
        """Say whether this stage is about subjects. A criterion is, even if nobody fails it."""
        return bool(self.subjects) or self.what.startswith(CRITERION)


@dataclass(eq=False)
class Cutting:
    """The account of cutting a timeline into steps."""

    steps: str = ""  # which were used, and why
    # What the steps must place: how much there is, and the share that is right on the steps as
    # given and on those used.
    placed: list[tuple[str, float, float, float]] = field(default_factory=list)
    # For each column, the values that were used, were replaced by a later one, and fell outside.
    values: list[tuple[str, int, int, int]] = field(default_factory=list)
    # For each definition: its table, its records and subjects, and its records that are for
    # nobody, that have no time, and that follow their subject's stop.
    matches: list[tuple[str, str, int, int, int, int, int]] = field(default_factory=list)
    # For each level of treatment, the person-time in the unit of the labels, and the events.
    exposure: list[tuple[str, float, float]] = field(default_factory=list)
    # For each definition, as text: the ranges of its times and values, its supply and its gap.
    profiles: list[tuple[str, ...]] = field(default_factory=list)
    periods: list[float] = field(default_factory=list)  # the edges of some periods, in days
    by_period: dict[str, list[int]] = field(default_factory=dict)  # each definition's records
    at_risk: list[int] = field(default_factory=list)  # at time zero, and at each reported time
    # By column, with an entry for each sequential trial: those at risk, removed and entered.
    trials: dict[str, list[int]] = field(default_factory=dict)


@dataclass(eq=False)
class Audit(Review):
    """The record of how a table was read, which each stage of the reading adds to."""

    columns: list[tuple[str, str, str]] = field(default_factory=list)  # name, role, description
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cut: list[int] = field(default_factory=list)  # at each step, those whose follow-up was cut
    flow: list[Stage] = field(default_factory=list)
    unit: str | None = None  # the word before a time's label; "" for a treatment at one point
    unexamined: list[int] = field(default_factory=list)  # steps where no event was looked for
    terms: list[Any] = field(default_factory=list)  # see `Study.terms`
    levels: dict[str, list[str]] = field(default_factory=dict)  # of each category, for rules
    labels: dict[str, str] = field(default_factory=dict)  # the file's own, by column
    cutting: Cutting = field(default_factory=Cutting)
    digest: str = ""  # of the records that were read
    step_length: float = 0.0  # in the table's unit of time, if `every` gave one
    spacing: float = 0.0  # the same, or else the even gap between the table's own times
    dated: bool = False  # the times are dates, and so those two are in days
    first_entry: float | None = None  # from which the baseline's time of entry is counted
    left_out: bool = False  # these are the subjects whom a study's criteria leave out
    pretraining: bool = False  # the table is read for that, and not for a study
    zone: tzinfo | None = None  # whose clock the dated tables are read by
    knows_past: bool = False  # the treatment before time zero is on record
    # For a proposal: the columns to leave out or read as codes, and how to divide the step.
    leaks: list[str] = field(default_factory=list)
    coded: list[str] = field(default_factory=list)
    finer: int = 1

    @property
    def treated_values(self) -> list[str]:
        """The values that `treated=` made a yes, if it left the others unnamed."""
        levels = self.levels.get(self.name("treatment"), [])
        return levels[1:] if levels[:1] == [""] else []

    def name(self, role: str) -> str:
        """Return the name of the first column with this role, or else the role itself."""
        return next((name for name, its_role, _ in self.columns if its_role == role), role)

    def names(self, role: str) -> list[str]:
        """Return the names of all the columns with this role."""
        return [name for name, its_role, _ in self.columns if its_role == role]

    def for_outcome(self, name: str) -> Audit:
        """Return the audit as if the study had this outcome alone. The two share their findings."""
        columns = [
            (column, "outcome" if column == name and role == "control" else role, description)
            for column, role, description in self.columns
            if column == name or role not in ("outcome", "control")
        ]
        cutting = self.cutting
        if name != self.name("outcome"):  # the exact times are kept for the first alone
            cutting = replace(cutting, exposure=[], at_risk=[])
        return replace(self, columns=columns, cutting=cutting)

    def adopt(self, other: Audit) -> None:
        """Take over what the reading of a further outcome has found."""
        self.findings += [finding for finding in other.findings if finding not in self.findings]
        self.notes += [note for note in other.notes if note not in self.notes]
        self.checks |= other.checks

    def set_aside(
        self, key: str, subjects: Array, ids: Array, what: str, remedy: str, serious: bool = False
    ) -> Finding | None:
        """Warn about the subjects in a mask, if there are any, and return the finding."""
        if not subjects.any():
            return None
        count = int(subjects.sum())
        text = f"{count:,} subject{'s' if count > 1 else '(s)'} {what}."
        example = f"One such subject is {str(ids[subjects][0])!r}."
        return self.warn(key, text, remedy, serious=serious, private=example)

    def lose(self, what: str, subjects: int, outcomes: int, warning: Finding | None = None) -> None:
        """Add a row to the flow for these subjects and outcomes, unless there are none."""
        if subjects or outcomes:
            self.flow.append(Stage(what, -int(subjects), -int(outcomes), warning))

    def exclude(self, criterion: str, subjects: int, outcomes: int = 0) -> None:
        """Add a row of the flow for a criterion, even if nobody fails it."""
        self.flow.append(Stage(CRITERION + criterion, -int(subjects), -int(outcomes)))

    def note_unknown(self, criterion: str, subjects: int) -> None:
        """Say how many fail a criterion only because a value that it reads is missing."""
        note = (
            f"For {subjects:,} of those who fail {criterion!r}, a value that it reads is missing."
        )
        if subjects and note not in self.notes:
            self.notes.append(note)

    def refuse_empty(self, remedy: str) -> NoReturn:
        """Raise the error for a cohort with nobody in it, with the flow that emptied it."""
        lost = [stage for stage in self.flow[1:] if stage.subjects]
        reasons = "; ".join(f"{-stage.subjects:,} for {stage.what}" for stage in lost)
        raise InputError(f"Nobody is eligible: {reasons}. {remedy}")

    def recount(self, outcomes: int) -> None:
        """Start the count of outcomes afresh, where a row's value is not one outcome."""
        read, *lost = self.flow
        self.flow = [replace(read, outcomes=int(outcomes))]
        self.flow += [replace(stage, outcomes=0) for stage in lost if stage.counts_subjects]

    def close(self, subjects: int, outcomes: int) -> None:
        """End the flow. If the settings cost much of the table, say so before all else."""
        read, avoidable = self.flow[0], [stage for stage in self.flow if stage.warning]
        self.flow.append(Stage("analysed", int(subjects), int(outcomes)))
        shares = {
            unit: -sum(getattr(stage, unit) for stage in avoidable) / max(getattr(read, unit), 1)
            for unit in ("subjects", "outcomes")
        }
        large = [f"{s:.0%} of the {unit}" for unit, s in shares.items() if s > MAX_SET_ASIDE_SHARE]
        if not large:
            return
        # The warning behind the largest loss moves to the front, and becomes serious.
        worst_unit = max(shares, key=shares.__getitem__)
        warning = min(avoidable, key=lambda stage: getattr(stage, worst_unit)).warning
        assert warning is not None
        text = f"{' and '.join(large)} are set aside. {warning.text}"
        self.findings.remove(warning)
        self.findings.insert(
            0, replace(warning, key=MUCH_SET_ASIDE, text=text, severity=Severity.SERIOUS)
        )
