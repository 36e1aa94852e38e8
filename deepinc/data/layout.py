"""How to read a table: the role of each column, and the options that go with them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from zoneinfo import available_timezones

from deepinc.data.arrays import as_list
from deepinc.data.definitions import Definition, Source, tidy_entries, tidy_length, without_frames
from deepinc.data.durations import tidy_duration
from deepinc.data.names import fold
from deepinc.errors import InputError, require_choice, require_number

# The settings that name a column, and so give it its role.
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
    "born",
    "propensity",
)
SEVERAL = ("treatment", "outcome", "strata", "entry")  # each takes one name, or a list
MAX_TREATMENTS = 4  # whose combinations are up to 16 levels
MAX_TRIALS = 1000
# A pretraining needs neither role. Where one is not named, a column of zeros stands in.
PLACEHOLDERS = {"treatment": "(no treatment)", "outcome": "(no outcome)"}
MARKS = ("ended", "censored", "observed")  # the roles that say where follow-up stops
# The settings that are lists, though one value may be given alone.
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
    "controls",
)


@dataclass(frozen=True)
class Layout:
    """The settings that say how to read a table, checked and put into one form.

    Each field is an argument of `fit` and `check`, and `data.<name>` on the command line.
    """

    id: str | None = None
    time: str | None = None
    treatment: Any = None  # a name, or several
    outcome: Any = None  # likewise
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
    entry: Any = None  # a definition, or several
    lookback: Any = None
    exclude: Sequence[str] = ()
    levels: Sequence[Any] = ()
    codes: Sequence[str] = ()
    blanks: str | None = None  # a blank covariate is "missing", or "unchanged"
    closed: Any = None  # the time at which the records close, and so the latest stop
    timezone: str | None = None  # whose clock dated tables are read by
    eligible: Any = None  # an expression, or several by name
    born: str | None = None
    trials: int | None = None
    propensity: str | None = None
    controls: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._normalise()
        self._require_valid_options()
        self._require_one_coding()
        self._require_one_shape()
        self._require_distinct_outcomes()

    @property
    def roles(self) -> dict[str, Any]:
        """Return each role's column. Further ones are "strata 2", "control 1" and so on."""
        roles = {}
        for role in ROLES:
            first, *others = names_in(getattr(self, role)) or [None]
            roles[role] = first
            roles |= {f"{role} {k}": name for k, name in enumerate(others, 2)}
        return roles | {f"control {k}": name for k, name in enumerate(self.controls, 1)}

    @property
    def treatments(self) -> tuple[str, ...]:
        """Return the names in `treatment`, as a tuple."""
        return names_in(self.treatment)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Return the names in `outcome`, as a tuple. Controls are not among them."""
        return names_in(self.outcome)

    @property
    def entries(self) -> tuple[str, ...]:
        """Return the names in `entry`, as a tuple."""
        return names_in(self.entry)

    @property
    def has_several_outcomes(self) -> bool:
        """Say whether there is more than one outcome, counting the controls."""
        return len(self.outcomes) + len(self.controls) > 1

    @property
    def criteria(self) -> dict[str, str]:
        """Return the text of each criterion of `eligible`, by its name."""
        if isinstance(self.eligible, str):
            return {self.eligible: self.eligible}
        return dict(self.eligible or {})

    @property
    def expressions(self) -> dict[str, str]:
        """Return the text of each entry of `define` that is an expression, by its name."""
        entries = (self.define or {}).items()
        return {name: entry["expression"] for name, entry in entries if "expression" in entry}

    def for_outcome(self, name: str, holds: Callable[[Any], bool] | None) -> Layout:
        """Return the layout for one of several outcomes alone.

        A value of `event` or `competing` is for this outcome if it is written NAME=VALUE, or else
        if the outcome `holds` it. For a measure, which has no events, `holds` is None.
        """
        outcomes = {*map(fold, (*self.outcomes, *self.controls))}
        names = outcomes | {*map(fold, (*(self.define or ()), *(self.records or ())))}

        def for_this_outcome(values: Sequence[Any]) -> list[Any]:
            kept = []
            for value in values:
                owner, equals, text = str(value).rpartition("=")
                if equals and fold(owner) in outcomes:
                    if fold(owner) == fold(name):
                        kept.append(text.strip())
                elif fold(value) in names:
                    if self.has_records:
                        kept.append(value)
                elif holds is not None and holds(value):
                    kept.append(value)
            return kept

        is_control = fold(name) not in map(fold, self.outcomes)
        return replace(
            self,
            outcome=name,
            controls=(),
            event=for_this_outcome(self.event),
            competing=for_this_outcome(self.competing),
            count_events=self.count_events and holds is not None and not is_control,
        )

    @property
    def names_nothing(self) -> bool:
        """Say whether no role is named, so that `check` can only describe the table."""
        return all(getattr(self, role) is None for role in ROLES) and not (
            self.covariates or self.has_records
        )

    @property
    def has_records(self) -> bool:
        """Say whether the study is read from tables of dated records."""
        return bool(self.records or self.define)

    def missing_in(self, column: str) -> tuple[Any, ...]:
        """Return the values that mean "missing" in a column: plain ones, and its COLUMN=VALUE.

        A plain 0 never blanks a time, which starts there.
        """
        is_time = fold(column) in {
            fold(name) for name in (self.time, self.start, self.stop) if name
        }
        values = []
        for value in self.missing:
            name, equals, text = str(value).rpartition("=")
            if equals and fold(name) == fold(column):
                values.append(text.strip())
            elif not (is_time and str(value) in ("0", "0.0")):
                values.append(value)
        return tuple(values)

    @property
    def has_criteria(self) -> bool:
        """Say whether dated records decide which subjects of the main table are eligible."""
        return bool(
            self.entry or self.lookback or self.exclude or (self.eligible and self.has_records)
        )

    def with_placeholders(self) -> Layout:
        """Return the layout with stand-ins for the treatment and the outcome, if not named."""
        absent = {role: name for role, name in PLACEHOLDERS.items() if getattr(self, role) is None}
        return replace(self, **absent)  # type: ignore[arg-type]

    @property
    def placeholder_columns(self) -> dict[str, int]:
        """Return the stand-in columns that the table needs, each with its one value."""
        return {name: 0 for role, name in PLACEHOLDERS.items() if getattr(self, role) == name}

    def without_data(self) -> Layout:
        """Return the layout as a run saves it, with the tables of records named by their paths."""
        return replace(self, records=without_frames(self.records or {}))

    @property
    def listed_levels(self) -> Sequence[Any]:
        """Return the treatment's levels, whether `doses` or `levels` lists them."""
        return self.doses or self.levels

    @property
    def declares_event(self) -> bool:
        """Say whether the settings make the outcome an event, or a count of events."""
        return bool(self.event or self.count_events)

    @property
    def label_columns(self) -> set[str]:
        """Return the folded names of the columns of labels, which may look like numbers."""
        strata = [name for role, name in self.roles.items() if role.startswith("strata")]
        named = (self.id, self.cluster, *strata, *self.categorical, *self.codes)
        return {fold(name) for name in named if name}

    def _normalise(self) -> None:
        """Put each setting that may be given in several forms into the one that a run saves."""
        assign = partial(object.__setattr__, self)  # the class is frozen
        for name in ("missing", "event", "competing"):
            if isinstance(by_column := getattr(self, name), Mapping):
                pairs = [f"{key}={v}" for key, values in by_column.items() for v in as_list(values)]
                assign(name, pairs)
        for name in LISTS:
            value = getattr(self, name)
            assign(name, () if value is None else tuple(as_list(value)))
        for name in SEVERAL:
            assign(name, one_or_several(getattr(self, name)))
        assign("eligible", _tidy_criteria(self.eligible))
        if self.trials is not None:
            require_number("trials", self.trials, 1, MAX_TRIALS, whole=True)
            assign("trials", int(self.trials))
        assign("every", tidy_duration("every", self.every))
        assign("until", tidy_duration("until", self.until))
        assign("lookback", tidy_length("lookback", self.lookback))
        assign("records", tidy_entries("records", self.records, Source))
        assign("define", tidy_entries("define", self.define, Definition))
        if self.closed is not None:
            assign("closed", str(self.closed))

    def _require_valid_options(self) -> None:
        if self.dose_unit is not None:
            require_number("dose_unit", self.dose_unit, 1e-100, 1e100)
        if self.blanks is not None:
            require_choice("blanks", self.blanks, ("missing", "unchanged"))
        if self.timezone is not None:
            require_choice("timezone", self.timezone, sorted(available_timezones()))
        require_choice("clock", self.clock, ("study", "entry", "visit"))
        require_choice("skips", self.skips, ("keep", "end"))
        require_choice("gaps", self.gaps, ("end", "refuse", "carry"))
        if not all(isinstance(text, str | None) for text in (self.date_format, self.encoding)):
            raise InputError("date_format and encoding must be text, as in %d/%m/%Y and cp1252.")
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        for name in ("wide", "count_events", "final_outcome", "refine", "calendar"):
            flag = getattr(self, name)
            left_open = name == "final_outcome" and flag is None
            if not (isinstance(flag, bool) or left_open):
                raise InputError(f"{name} must be true or false, not {flag!r}.")
        if self.censored is not None and self.observed is not None:
            raise InputError("censored and observed mark the same thing. Give only one of them.")

    def _require_one_coding(self) -> None:
        """Refuse settings that do not give one way to read the treatment's values."""
        codings = [c for c in (self.treated, self.doses, self.levels, self.dose_unit) if c]
        if len(codings) > 1:
            raise InputError(
                "treated, doses, levels and dose_unit each say how to read the treatment. Give "
                "only one of them."
            )
        if len(self.doses) == 1:
            raise InputError(
                "doses must list two or more levels, from the lowest to the highest, as in "
                "[none, low, high]."
            )
        if len(self.levels) == 1 or len(self.levels) > 2**MAX_TREATMENTS:
            raise InputError(
                f"levels must list 2 to {2**MAX_TREATMENTS} treatments, as in [none, pill, shot]."
            )
        if len(self.treatments) > 1 and codings:
            raise InputError(
                "Each of several treatments is a yes or no. Leave treated, doses, levels and "
                "dose_unit out."
            )
        if len({*map(fold, self.treatments)}) != min(len(self.treatments), MAX_TREATMENTS):
            raise InputError(f"treatment must list up to {MAX_TREATMENTS} names, each once.")

    def _require_one_shape(self) -> None:
        """Refuse settings that belong to different shapes of table."""
        if self.has_records:
            timed = self.time_order or self.clock == "visit" or (self.time and self.records)
            if timed or self.wide or self.final_outcome:
                raise InputError(
                    "With records, the main table has one row for each subject. Leave out time, "
                    "time_order, wide, final_outcome and clock=visit."
                )
        else:
            self._require_rows()
        if self.stop and self.wide:
            raise InputError("With stop, the table is long. Leave wide out.")
        if self.clock == "visit" and (self.every or self.stop):
            raise InputError(
                "clock=visit counts visits, and every gives steps a length. Give clock=entry to "
                "count from each subject's own first time."
            )
        if self.every and self.time_order:
            raise InputError(
                "time_order is for labels, and every needs numbers or dates. Leave one out."
            )
        if self.final_outcome and self.until is not None and not (self.declares_event or self.stop):
            raise InputError(
                "final_outcome is a value at the end of the study, which until would move "
                "earlier. Leave until out."
            )

    def _require_rows(self) -> None:
        """Refuse what a table of visits or spells cannot have."""
        if self.start and not self.stop:
            raise InputError(
                "start needs stop, the end of each row or of follow-up. For visits alone, name "
                "their column as time."
            )
        if self.has_criteria:
            raise InputError(
                "entry, lookback and exclude choose subjects by their dated records. Name those "
                "in records and define, or give an expression as eligible."
            )
        if self.closed or self.timezone:
            raise InputError(
                "closed and timezone are for dated tables. Name those in records and define."
            )
        if self.start and self.time:
            raise InputError("start and stop take the place of time. Leave time out.")
        if (self.every or self.until is not None) and not (self.time or self.stop or self.wide):
            raise InputError(
                "every and until need times. Name their column as time, or as stop if it is the "
                "end of follow-up. For a MEDS data set, name its codes in define."
            )
        if self.competing and not (self.event or self.has_several_outcomes):
            raise InputError(
                "The values in competing need event, the values of the outcome that are the event."
            )

    def _require_distinct_outcomes(self) -> None:
        names = [*map(fold, (*self.outcomes, *self.controls))]
        if len({*names}) < len(names):
            raise InputError("outcome and controls name one outcome twice. Give each once.")
        if self.controls and not self.outcomes:
            raise InputError("controls are checks of an outcome's analysis. Name that as outcome.")


def one_or_several(names: Any) -> Any:
    """Return a list of one name as that name, a longer list as a tuple, and no names as None."""
    if not isinstance(names, list | tuple):
        return names
    return tuple(names) if len(names) > 1 else next(iter(names), None)


def names_in(setting: Any) -> tuple[Any, ...]:
    """Return, as a tuple, the names in a setting that takes one or several."""
    if setting is None:
        return ()
    return setting if isinstance(setting, tuple) else (setting,)


def _tidy_criteria(given: Any) -> str | dict[str, str] | None:
    """Return `eligible` as one expression, or as a mapping from names to expressions."""
    if given is None or (isinstance(given, str) and given.strip()):
        return given
    if isinstance(given, list | tuple):
        # The command sends named criteria as pairs.
        paired = all(isinstance(item, list | tuple) and len(item) == 2 for item in given)
        given = dict(given) if paired else {str(text): text for text in given}
    if isinstance(given, Mapping) and all(isinstance(t, str) and t for t in given.values()):
        return {str(name): text for name, text in given.items()} or None
    raise InputError(
        "eligible must be an expression as text, as in 'age >= 40', or map names to such "
        f"expressions. It cannot be {given!r}."
    )
