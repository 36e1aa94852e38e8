"""A profile of each definition, and the habits of a database that show in it."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.codes import FEWEST_CARRIERS
from deepinc.data.durations import length_of, shown_length, shown_time
from deepinc.data.shapes.records.cohort import Cohort
from deepinc.data.shapes.records.database import Database
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.timeline import earliest, follows

_PERIODS = 24  # of calendar time, in the report's figure
_ENTRY_GROUPS = 10  # of subjects by their time zero, among which a definition's rate is compared
# A stretch is silent if it has under this share of the records expected, of which there are many.
_SILENT, _MIN_EXPECTED = 0.05, 20
# A supply is false if it is this many times the usual one, and its refills come that much sooner.
_FALSE_SUPPLY = 3
_MIN_SHARE = 0.01  # of a definition's records, below which an odd supply is not worth a warning
# A stop is filled in if this share of the subjects have it one fixed time after their last record,
# and that share have an earlier silence which is longer.
_FILLED_IN, _SILENT_LONGER = 0.5, 0.1


def profile_definitions(base: Database, cohort: Cohort) -> None:
    """Add each definition's profile to the audit, with any habit that it shows."""
    audit = base.audit
    audit.cutting.profiles = [_profile(records) for records in base.selections.values()]
    if cohort.dated:
        _count_by_period(base)
        _question_calendar(base, cohort)
    for records in base.selections.values():
        if records.supply is not None:
            _question_supplies(records, audit)
    _question_stop(base, cohort)


def _profile(records: Selection) -> tuple[str, ...]:
    """Its name, its 1st to 99th percentile of time and of value, its median supply and gap."""

    def spread(values: Array, shown: str = "") -> str:
        known = values[np.isfinite(values)]
        if len(known) < FEWEST_CARRIERS:
            return ""
        ends = np.quantile(known[:: 1 + len(known) // 100_000], [0.01, 0.99], method="nearest")
        texts = (
            f"{end:.4g}" if shown else shown_time(np.floor(end), records.dated) for end in ends
        )
        return " to ".join(texts)

    def median(lengths: Array) -> str:
        known = lengths[np.isfinite(lengths)]
        return f"{np.median(known):.4g}" if len(known) >= FEWEST_CARRIERS else ""

    values = supply = ""
    if records.values is not None and records.values.all_numbers:
        values = spread(records.values.numbers(), "as numbers")
    if records.supply is not None:
        supply = median(records.supply)
    elif records.stop is not None:
        supply = median(records.stop - records.time)
    return records.name, spread(records.time), values, supply, median(_waits(records))


def _waits(records: Selection) -> Array:
    """The time from each record to its subject's next, or NaN."""
    with np.errstate(invalid="ignore"):  # of records that have no time
        waits = np.roll(records.time, -1) - records.time
    return np.where(np.roll(follows(records.subject), -1), waits, np.nan)


def _count_by_period(base: Database) -> None:
    times = {name: r.time[np.isfinite(r.time)] for name, r in base.selections.items()}
    sample = np.concatenate([[], *(own[:: 1 + len(own) // 10_000] for own in times.values())])
    if len(sample) < FEWEST_CARRIERS or not np.ptp(ends := np.quantile(sample, [0.005, 0.995])):
        return
    base.audit.cutting.periods = np.linspace(ends[0], ends[1], _PERIODS + 1).tolist()
    base.audit.cutting.by_period = {
        name: np.histogram(own, _PERIODS, tuple(ends))[0].tolist() for name, own in times.items()
    }


def _question_calendar(base: Database, cohort: Cohort) -> None:
    """Warn of a definition that the earliest or the latest entrants hardly ever have in follow-up.

    That is what a change of code system leaves. A new drug is rightly like that, so the treatment
    is not questioned.
    """
    layout, n = base.layout, len(cohort.members)
    longest = np.inf if layout.until is None else length_of("until", layout.until, True)
    followed = np.minimum(cohort.stop - cohort.zero, longest)
    group = np.argsort(np.argsort(cohort.zero, kind="stable")) * _ENTRY_GROUPS // n
    exposure = np.bincount(group, followed, _ENTRY_GROUPS)
    base.audit.look_for("silent_period", "a calendar period in which a definition has no records")
    names = (layout.outcome, *layout.competing, *layout.covariates)
    for records in {
        found.name: found for name in names if (found := base.selection(name))
    }.values():
        own = cohort.selections[records.name]
        elapsed = own.time - cohort.zero[own.subject]
        has = own.first(n, (elapsed > 0) & (elapsed <= longest)) < np.inf
        counts = np.bincount(group, has, _ENTRY_GROUPS)
        for side, order in (("before", slice(None)), ("after", slice(None, None, -1))):
            if silent := _silent_groups(counts[order], exposure[order]):
                entrants = cohort.zero[np.isin(group, np.arange(_ENTRY_GROUPS)[order][:silent])]
                edge = entrants.max() if side == "before" else entrants.min()
                base.audit.warn(
                    "silent_period",
                    f"Those who enter {side} {shown_time(np.floor(edge), True)} have hardly any "
                    f"record of {records.name!r} in follow-up, unlike the others.",
                    "If it was coded otherwise then, add those codes to its definition.",
                    serious=True,
                )


def _silent_groups(counts: Array, exposure: Array) -> int:
    """How many groups, from the first on, have far fewer records than the rest would suggest."""
    for size in range(_ENTRY_GROUPS - 2, 0, -1):
        expected = exposure[:size].sum() * counts[size:].sum() / max(exposure[size:].sum(), 1e-300)
        if expected >= _MIN_EXPECTED and counts[:size].sum() < _SILENT * expected:
            return size
    return 0


def _question_supplies(records: Selection, audit: Audit) -> None:
    """Warn of a long supply whose refills come as soon as any other's."""
    assert records.supply is not None
    audit.look_for("false_supply", "a supply that its refills contradict, such as 999 days")
    supplies, counts = np.unique(records.supply, return_counts=True)
    common = counts >= max(FEWEST_CARRIERS, _MIN_SHARE * counts.sum())
    waits = _waits(records)
    for supply in supplies[common & (supplies > _FALSE_SUPPLY * np.median(records.supply))]:
        own = waits[(records.supply == supply) & (waits > 0)]
        if len(own) >= FEWEST_CARRIERS and _FALSE_SUPPLY * np.median(own) < supply:
            audit.warn(
                "false_supply",
                f"{(records.supply == supply).sum():,} records of {records.name!r} have a supply "
                f"of {supply:g}, but the next one comes after {np.median(own):g} in the median.",
                f"If {supply:g} means that the supply is unknown, add "
                f"'{records.supply_column}={supply:g}' to missing=, and give the usual one as "
                f"records.{records.table}.blank_supply.",
                serious=True,
            )


def _question_stop(base: Database, cohort: Cohort) -> None:
    """Warn of an end of follow-up that was filled in from each subject's last record."""
    n, selections = len(cohort.members), cohort.selections.values()
    if not base.layout.stop or base.selection(base.layout.stop) or not selections:
        return
    base.audit.look_for("stop_follows_records", "a stop that was filled in from the last record")
    last = np.max([-earliest(r.subject, -r.time, n) for r in selections], axis=0)
    free = np.isfinite(last) & ~_ends_at_an_event(base, cohort)
    for fixed in (cohort.stop, cohort.stop - cohort.zero):  # a closing date, or a planned length
        values, sizes = np.unique(fixed, return_counts=True)
        free &= fixed != values[sizes.argmax()]
    delays, counts = np.unique((cohort.stop - last)[free], return_counts=True)
    if counts.max(initial=0) < max(_FILLED_IN * free.sum(), 0.2 * n, FEWEST_CARRIERS):
        return
    delay = delays[counts.argmax()]
    # Where nobody is ever silent for that long, it is a fair way to notice who has left.
    subject, time = (
        np.concatenate([getattr(r, k) for r in selections]) for k in ("subject", "time")
    )
    order = np.lexsort((time, subject))
    subject, time = subject[order], time[order]
    long = (
        follows(subject)
        & (time - np.roll(time, 1) > delay)
        & (np.roll(time, 1) >= cohort.zero[subject])
    )
    if delay >= 0 and len(np.unique(subject[long])) >= _SILENT_LONGER * n:
        when = f"{shown_length(delay, cohort.dated)} after" if delay else "at"
        base.audit.warn(
            "stop_follows_records",
            f"For {counts.max() / n:.0%} of the subjects, {base.layout.stop!r} is exactly "
            f"{when} their last record, so it seems to be "
            "filled in from that. Since an event is itself a record, while time without one goes "
            "uncounted, the risk comes out too high.",
            "Name the true end of their cover as stop=. If nobody leaves, leave stop out and give "
            "the day on which the records close as closed=.",
            serious=True,
        )


def _ends_at_an_event(base: Database, cohort: Cohort) -> Array:
    """The subjects whose stop is the time of an event, which is rightly their last record."""
    layout, ends = base.layout, np.zeros(len(cohort.members), bool)
    for name in (layout.outcome, layout.ended, layout.censored, *layout.competing):
        if (found := base.selection(name)) and found.values is None:
            own = cohort.selections[found.name]
            ends[own.subject[own.time >= cohort.stop[own.subject]]] = True
    return ends
