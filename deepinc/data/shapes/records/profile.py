"""Profiles each definition, and warns of the habits of a database that show in it."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.codes import MIN_CARRIERS
from deepinc.data.durations import length_of, shown_length, shown_time
from deepinc.data.shapes.records.cohort import Cohort
from deepinc.data.shapes.records.database import Database
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.timeline import earliest, follows


def profile_definitions(database: Database, cohort: Cohort) -> None:
    """Add each definition's profile to the audit, with any habit that it shows."""
    audit = database.audit
    audit.cutting.profiles = [_profile(records) for records in database.selections.values()]
    if cohort.dated:
        _count_by_period(database)
        _question_calendar(database, cohort)
    for records in database.selections.values():
        if records.supply is not None:
            _question_supplies(records, audit)
    _question_stop(database, cohort)


MAX_PROFILED = 100_000  # of more records, a sample gives the percentiles


def _profile(records: Selection) -> tuple[str, ...]:
    """Return a definition's name, its ranges of time and value, and its median supply and gap.

    A range runs from the 1st to the 99th percentile, so that it shows no single subject's extreme.
    """

    def spread(values: Array, are_times: bool) -> str:
        known = values[np.isfinite(values)]
        if len(known) < MIN_CARRIERS:
            return ""
        sample = known[:: 1 + len(known) // MAX_PROFILED]
        ends = np.quantile(sample, [0.01, 0.99], method="nearest")
        if are_times:
            return " to ".join(shown_time(np.floor(end), records.dated) for end in ends)
        return " to ".join(f"{end:.4g}" for end in ends)

    def median(lengths: Array) -> str:
        known = lengths[np.isfinite(lengths)]
        return f"{np.median(known):.4g}" if len(known) >= MIN_CARRIERS else ""

    values = supply = ""
    if records.values is not None and records.values.all_numbers:
        values = spread(records.values.numbers(), are_times=False)
    if records.supply is not None:
        supply = median(records.supply)
    elif records.stop is not None:
        supply = median(records.stop - records.time)
    times = spread(records.time, are_times=True)
    return records.name, times, values, supply, median(_waits(records))


def _waits(records: Selection) -> Array:
    """Return the time from each record to its subject's next, or NaN."""
    with np.errstate(invalid="ignore"):  # of records that have no time
        waits = np.roll(records.time, -1) - records.time
    return np.where(np.roll(follows(records.subject), -1), waits, np.nan)


PERIODS = 24  # of calendar time, in the report's figure
MAX_TIMES_SAMPLED = 10_000  # of each definition, to find the ends of the figure


def _count_by_period(database: Database) -> None:
    """Add to the audit each definition's number of records in each period of the calendar."""
    times_of = {name: r.time[np.isfinite(r.time)] for name, r in database.selections.items()}
    samples = [times[:: 1 + len(times) // MAX_TIMES_SAMPLED] for times in times_of.values()]
    sample = np.concatenate([[], *samples])
    if len(sample) < MIN_CARRIERS:
        return
    first, last = np.quantile(sample, [0.005, 0.995])  # a stray date must not stretch the figure
    if first == last:
        return
    database.audit.cutting.periods = np.linspace(first, last, PERIODS + 1).tolist()
    database.audit.cutting.by_period = {
        name: np.histogram(times, PERIODS, (first, last))[0].tolist()
        for name, times in times_of.items()
    }


ENTRY_GROUPS = 10  # of subjects by their time zero, among which a definition's rate is compared


def _question_calendar(database: Database, cohort: Cohort) -> None:
    """Warn of a definition that the earliest or the latest entrants hardly ever have in follow-up.

    That is what a change of code system leaves. A new drug is rightly like that, so the treatment
    is not questioned.
    """
    layout, n = database.layout, len(cohort.members)
    longest = np.inf if layout.until is None else length_of("until", layout.until, True)
    followed = np.minimum(cohort.stop - cohort.zero, longest)
    group = np.argsort(np.argsort(cohort.zero, kind="stable")) * ENTRY_GROUPS // n
    exposure = np.bincount(group, followed, ENTRY_GROUPS)
    database.audit.look_for(
        "silent_period", "a calendar period in which a definition has no records"
    )
    names = (layout.outcome, *layout.competing, *layout.covariates)
    questioned = {records.name: records for name in names if (records := database.selection(name))}
    for records in questioned.values():
        in_cohort = cohort.selections[records.name]
        elapsed = in_cohort.time - cohort.zero[in_cohort.subject]
        has_record = in_cohort.first(n, (elapsed > 0) & (elapsed <= longest)) < np.inf
        counts = np.bincount(group, has_record, ENTRY_GROUPS)
        for side, order in (("before", slice(None)), ("after", slice(None, None, -1))):
            if silent := _silent_groups(counts[order], exposure[order]):
                entrants = cohort.zero[np.isin(group, np.arange(ENTRY_GROUPS)[order][:silent])]
                edge = entrants.max() if side == "before" else entrants.min()
                database.audit.warn(
                    "silent_period",
                    f"Those who enter {side} {shown_time(np.floor(edge), True)} have hardly any "
                    f"record of {records.name!r} in follow-up, unlike the others.",
                    "If it was coded otherwise then, add those codes to its definition.",
                    serious=True,
                )


# A stretch is silent if it has under this share of the records expected, of which there are many.
MAX_SILENT_SHARE, MIN_EXPECTED_RECORDS = 0.05, 20


def _silent_groups(counts: Array, exposure: Array) -> int:
    """Count the groups, from the first on, with far fewer records than the rest suggest."""
    for size in range(ENTRY_GROUPS - 2, 0, -1):
        expected = exposure[:size].sum() * counts[size:].sum() / max(exposure[size:].sum(), 1e-300)
        if expected >= MIN_EXPECTED_RECORDS and counts[:size].sum() < MAX_SILENT_SHARE * expected:
            return size
    return 0


# A supply is false if it is this many times the usual one, and its refills come that much sooner.
MIN_FALSE_SUPPLY_RATIO = 3
MIN_SUPPLY_SHARE = 0.01  # of a definition's records; a rarer odd supply is not worth a warning


def _question_supplies(records: Selection, audit: Audit) -> None:
    """Warn of a long supply whose refills come as soon as any other's."""
    assert records.supply is not None
    audit.look_for("false_supply", "a supply that its refills contradict, such as 999 days")
    supplies, counts = np.unique(records.supply, return_counts=True)
    common = counts >= max(MIN_CARRIERS, MIN_SUPPLY_SHARE * counts.sum())
    waits = _waits(records)
    for supply in supplies[
        common & (supplies > MIN_FALSE_SUPPLY_RATIO * np.median(records.supply))
    ]:
        refill_waits = waits[(records.supply == supply) & (waits > 0)]
        if (
            len(refill_waits) >= MIN_CARRIERS
            and MIN_FALSE_SUPPLY_RATIO * np.median(refill_waits) < supply
        ):
            audit.warn(
                "false_supply",
                f"{(records.supply == supply).sum():,} records of {records.name!r} have a supply "
                f"of {supply:g}, but the next one comes after {np.median(refill_waits):g} in the "
                "median.",
                f"If {supply:g} means that the supply is unknown, add "
                f"'{records.supply_column}={supply:g}' to missing=, and give the usual one as "
                f"records.{records.table}.blank_supply.",
                serious=True,
            )


# A stop is filled in if it comes one fixed time after the last record for this share of those
# whose stop has no other explanation, and for this share of everyone.
MIN_FILLED_IN_SHARE, MIN_FILLED_IN_OF_ALL = 0.5, 0.2
MIN_RETURNING_SHARE = 0.1  # who come back after a longer silence, which so proves no leaving


def _question_stop(database: Database, cohort: Cohort) -> None:
    """Warn of an end of follow-up that was filled in from each subject's last record."""
    n, selections = len(cohort.members), cohort.selections.values()
    if not database.layout.stop or database.selection(database.layout.stop) or not selections:
        return
    database.audit.look_for(
        "stop_follows_records", "a stop that was filled in from the last record"
    )
    last = np.max([-earliest(r.subject, -r.time, n) for r in selections], axis=0)
    unexplained = np.isfinite(last) & ~_ends_at_an_event(database, cohort)
    for fixed in (cohort.stop, cohort.stop - cohort.zero):  # a closing date, or a planned length
        values, sizes = np.unique(fixed, return_counts=True)
        unexplained &= fixed != values[sizes.argmax()]
    delays, counts = np.unique((cohort.stop - last)[unexplained], return_counts=True)
    if counts.max(initial=0) < max(
        MIN_FILLED_IN_SHARE * unexplained.sum(), MIN_FILLED_IN_OF_ALL * n, MIN_CARRIERS
    ):
        return
    delay = delays[counts.argmax()]
    # Where nobody is ever silent for that long, it is a fair way to notice who has left.
    subject = np.concatenate([records.subject for records in selections])
    time = np.concatenate([records.time for records in selections])
    order = np.lexsort((time, subject))
    subject, time = subject[order], time[order]
    returns = (
        follows(subject)
        & (time - np.roll(time, 1) > delay)
        & (np.roll(time, 1) >= cohort.zero[subject])
    )
    if delay >= 0 and len(np.unique(subject[returns])) >= MIN_RETURNING_SHARE * n:
        when = f"{shown_length(delay, cohort.dated)} after" if delay else "at"
        database.audit.warn(
            "stop_follows_records",
            f"For {counts.max() / n:.0%} of the subjects, {database.layout.stop!r} is exactly "
            f"{when} their last record, so it seems to be "
            "filled in from that. Since an event is itself a record, while time without one goes "
            "uncounted, the risk comes out too high.",
            "Name the true end of their cover as stop=. If nobody leaves, leave stop out and give "
            "the day on which the records close as closed=.",
            serious=True,
        )


def _ends_at_an_event(database: Database, cohort: Cohort) -> Array:
    """Return the subjects who stop at an event, which is rightly their last record."""
    layout, ends = database.layout, np.zeros(len(cohort.members), bool)
    for name in (layout.outcome, layout.ended, layout.censored, *layout.competing):
        if (records := database.selection(name)) and records.values is None:
            events = cohort.selections[records.name]
            ends[events.subject[events.time >= cohort.stop[events.subject]]] = True
    return ends
