"""How to read a table: the role of each column, and the options that go with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import available_timezones

from deepinc.data.arrays import as_list
from deepinc.data.definitions import Definition, Source, tidy_entries, tidy_length, without_frames
from deepinc.data.durations import tidy_duration
from deepinc.data.names import fold
from deepinc.errors import InputError, refuse_any, require_choice, require_number

ROLES = (
    "id",
    "time",
    "start",
    "stop",
    "treatment",
    "outcome",
    "ended",
    "censored",
    "observed",
    "cluster",
    "weights",
    "strata",
)
# A pretraining needs neither role. Where one is not named, a column of zeros stands in.
PLACEHOLDERS = {"treatment": "(no treatment)", "outcome": "(no outcome)"}
MARKS = ("ended", "censored", "observed")  # the roles that say where follow-up stops
LISTS = (
    "covariates",
    "baseline",
    "categorical",
    "treated",
    "time_order",
    "missing",
    "event",
    "competing",
    "doses",
    "exclude",
    "levels",
    "codes",
)


@dataclass(frozen=True)
class Layout:
    """Each field is an argument of `fit` and `check`, and `data.<name>` on the command line."""

    id: str | None = None
    time: str | None = None
    treatment: str | None = None
    outcome: str | None = None
    covariates: Sequence[str] = ()
    baseline: Sequence[str] = ()
    categorical: Sequence[str] = ()
    ended: str | None = None
    censored: str | None = None
    observed: str | None = None
    cluster: str | None = None
    weights: str | None = None
    treated: Any = ()
    time_order: Sequence[Any] = ()
    missing: Sequence[Any] = ()
    wide: bool = False
    final_outcome: bool | None = None
    clock: str = "study"
    skips: str = "keep"
    gaps: str = "end"
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    start: str | None = None
    stop: str | None = None
    every: Any = None
    until: Any = None
    event: Any = ()
    competing: Any = ()
    count_events: bool = False
    strata: Any = None  # a column, or several
    doses: Sequence[Any] = ()
    dose_unit: float | None = None
    refine: bool = True
    calendar: bool = True
    records: Any = None
    define: Any = None
    entry: str | None = None
    lookback: Any = None
    exclude: Sequence[str] = ()
    levels: Sequence[Any] = ()
    codes: Sequence[str] = ()
    blanks: str | None = None  # a blank covariate is "missing", or "unchanged"
    closed: Any = None  # the time at which the records close, and so the latest stop
    timezone: str | None = None  # whose clock dated tables are read by

    def __post_init__(self) -> None:
        if isinstance(self.missing, Mapping):
            pairs = [
                f"{name}={value}" for name, own in self.missing.items() for value in as_list(own)
            ]
            object.__setattr__(self, "missing", pairs)
        for name in LISTS:
            value = getattr(self, name)
            object.__setattr__(self, name, () if value is None else tuple(as_list(value)))
        if isinstance(self.strata, list | tuple):
            strata = tuple(self.strata)
            object.__setattr__(self, "strata", strata if strata[1:] else (*strata, None)[0])
        for name in ("every", "until"):
            object.__setattr__(self, name, tidy_duration(name, getattr(self, name)))
        object.__setattr__(self, "lookback", tidy_length("lookback", self.lookback))
        for name, kind in (("records", Source), ("define", Definition)):
            object.__setattr__(self, name, tidy_entries(name, getattr(self, name), kind))
        if self.dose_unit is not None:
            require_number("dose_unit", self.dose_unit, 1e-100, 1e100)
        if self.blanks is not None:
            require_choice("blanks", self.blanks, ("missing", "unchanged"))
        if self.closed is not None:
            object.__setattr__(self, "closed", str(self.closed))
        if self.timezone is not None:
            require_choice("timezone", self.timezone, sorted(available_timezones()))
        require_choice("clock", self.clock, ("study", "entry", "visit"))
        require_choice("skips", self.skips, ("keep", "end"))
        require_choice("gaps", self.gaps, ("end", "refuse", "carry"))
        if not isinstance(self.date_format, str | None) or not isinstance(
            self.encoding, str | None
        ):
            raise InputError("date_format and encoding must be text, as in %d/%m/%Y and cp1252.")
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        for name in ("wide", "count_events", "final_outcome", "refine", "calendar"):
            flag = getattr(self, name)
            if not isinstance(flag, bool) and (name, flag) != ("final_outcome", None):
                raise InputError(f"{name} must be true or false, not {flag!r}.")
        if self.censored is not None and self.observed is not None:
            raise InputError("censored and observed mark the same thing. Give only one of them.")
        self._require_one_shape()

    @property
    def roles(self) -> dict[str, Any]:
        """Each role's column. Further columns of the strata are "strata 2" and so on."""
        first, *others = self.strata if isinstance(self.strata, tuple) else [self.strata]
        roles = {role: getattr(self, role) for role in ROLES} | {"strata": first}
        return roles | {f"strata {k}": name for k, name in enumerate(others, 2)}

    @property
    def names_nothing(self) -> bool:
        """No role is named, so `check` can only describe the table."""
        return all(getattr(self, role) is None for role in ROLES) and not (
            self.covariates or self.has_records
        )

    @property
    def has_records(self) -> bool:
        return bool(self.records or self.define)

    def missing_in(self, column: str) -> tuple[Any, ...]:
        """The values that mean "missing" there: the plain ones, and those listed as COLUMN=VALUE.

        A plain 0 never blanks a time, which starts there.
        """
        is_time = fold(column) in {
            fold(name) for name in (self.time, self.start, self.stop) if name
        }
        values = []
        for value in self.missing:
            name, equals, own = str(value).rpartition("=")
            if equals and fold(name) == fold(column):
                values.append(own.strip())
            elif not (is_time and str(value) in ("0", "0.0")):
                values.append(value)
        return tuple(values)

    @property
    def has_criteria(self) -> bool:
        """Some subjects of the main table may not be eligible."""
        return bool(self.entry or self.lookback or self.exclude)

    def with_placeholders(self) -> Layout:
        """With a stand-in for the treatment and the outcome, where they are not named."""
        absent = {role: name for role, name in PLACEHOLDERS.items() if getattr(self, role) is None}
        return replace(self, **absent)  # type: ignore[arg-type]

    @property
    def placeholder_columns(self) -> dict[str, int]:
        return {name: 0 for role, name in PLACEHOLDERS.items() if getattr(self, role) == name}

    def without_data(self) -> Layout:
        """As a run keeps it: the tables of records are named by their paths."""
        return replace(self, records=without_frames(self.records or {}))

    @property
    def listed_levels(self) -> Sequence[Any]:
        """Of the treatment, in order or not."""
        return self.doses or self.levels

    @property
    def declares_event(self) -> bool:
        return bool(self.event or self.count_events)

    @property
    def label_columns(self) -> set[str]:
        """The folded names of the columns that hold labels, though these may look like numbers."""
        strata = [name for role, name in self.roles.items() if role.startswith("strata")]
        named = (self.id, self.cluster, *strata, *self.categorical, *self.codes)
        return {fold(name) for name in named if name}

    def _require_one_shape(self) -> None:
        codings = sum(map(bool, (self.treated, self.doses, self.levels, self.dose_unit)))
        conflicts = {
            "treated, doses, levels and dose_unit each say how to read the treatment. Give only "
            "one of them.": codings > 1,
            "doses must list two or more levels, from the lowest to the highest, as in "
            "[none, low, high].": len(self.doses) == 1,
            "levels must list 2 to 12 treatments, as in [none, pill, shot].": len(self.levels) == 1
            or len(self.levels) > 12,
            "start needs stop, the end of each row or of follow-up. For visits alone, name their "
            "column as time.": self.start and not (self.stop or self.has_records),
            "entry, lookback and exclude choose subjects by their dated records. Name those in "
            "records and define.": self.has_criteria and not self.has_records,
            "closed and timezone are for dated tables. Name those in records and define.": (
                self.closed or self.timezone
            )
            and not self.has_records,
            "With records, the main table has one row for each subject. Leave out time, "
            "time_order, wide, final_outcome and clock=visit.": self.has_records
            and (
                self.wide
                or self.time_order
                or self.final_outcome
                or self.clock == "visit"
                or (self.time and self.records)
            ),
            "start and stop take the place of time. Leave time out.": self.start
            and self.time
            and not self.has_records,
            "With stop, the table is long. Leave wide out.": self.stop and self.wide,
            "clock=visit counts visits, and every gives steps a length. Give clock=entry to count "
            "from each subject's own first time.": self.clock == "visit"
            and (self.every or self.stop),
            "time_order is for labels, and every needs numbers or dates. Leave one out.": self.every
            and self.time_order,
            "every and until need times. Name their column as time, or as stop if it is the end of "
            "follow-up. For a MEDS data set, name its codes in define.": (
                self.every or self.until is not None
            )
            and not (self.time or self.stop or self.wide or self.has_records),
            "final_outcome is a value at the end of the study, which until would move earlier. "
            "Leave until out.": self.final_outcome
            and self.until is not None
            and not (self.declares_event or self.stop),
            "The values in competing need event, the values of the outcome that are the "
            "event.": self.competing and not (self.event or self.has_records),
        }
        refuse_any(conflicts)
