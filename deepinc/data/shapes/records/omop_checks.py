"""Reports what each search of an OMOP folder found, and warns of deaths that would be missed."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from deepinc.data.audit import Audit
from deepinc.data.shapes.records.omop_people import People
from deepinc.data.shapes.records.omop_search import Search
from deepinc.data.shapes.records.omop_tables import (
    Concepts,
    OmopFolder,
)
from deepinc.data.shapes.records.scan import (
    matcher_without_dots,
    unmatched_codes,
)
from deepinc.errors import InputError

MAX_NAMED = 5  # concepts or codes in one message, so that it stays readable


def report_search(search: Search, concepts: Concepts, folder: OmopFolder) -> None:
    """Note what a search found. Refuse one that found nothing, and warn of what it missed."""
    if not search.rows:
        raise InputError(_nothing_found(search, concepts, folder))
    audit, name = folder.audit, search.name
    present = set(search.events["concept"].unique().tolist())
    if not search.takes_all:
        used = {c for c, family in search.families.items() if not present.isdisjoint(family)}
        named = [concepts.shown(concept) for concept in search.families if concept in used]
        counts = (f"{sum(map(len, chunks)):,} in {t.upper()}" for t, chunks in search.rows.items())
        what = f"{_listed(named)}, with any descendants"
        if not named:
            what = f"the codes {_listed(search.codes)}"
        audit.notes.append(
            f"{name!r} is {what}. Its records are {' and '.join(counts)}, with "
            f"{len(present - {0}):,} concept(s)."
        )
        _question_concepts(search, used, concepts, audit)
        _question_codes(search, present, audit)
    if search.unlinked:
        audit.notes.append(
            f"{search.unlinked:,} further records of {name!r} are for nobody who is observed."
        )
    if "last_day" in search.events:
        _question_cover(search, audit)


def _listed(texts: Sequence[str]) -> str:
    rest = f" and {len(texts) - MAX_NAMED:,} more" if len(texts) > MAX_NAMED else ""
    return ", ".join(texts[:MAX_NAMED]) + rest


def _nothing_found(search: Search, concepts: Concepts, folder: OmopFolder) -> str:
    """Return the message for a search without records, with the likeliest remedy."""
    where = search.tables[0].upper() if len(search.tables) == 1 else "any table of events"
    if len(search.tables) == 1 and search.tables[0] not in folder.files:
        return f"{search.name!r} needs the table {where}, which is not in the folder. Add it."
    if search.unlinked:
        return (
            f"All {search.unlinked:,} records of {search.name!r} are for people without a period "
            "of observation. Check that the tables write person_id alike."
        )
    if search.takes_all:
        return f"{search.name!r} has no records, since {where} is empty. Leave it out."
    asked = _listed([*map(concepts.shown, search.families), *map(repr, search.codes)])
    problem = f"Nobody has a record of {search.name!r}, which is {asked}, in {where}."
    if len(search.tables) > 1 and folder.unreadable:
        return f"{problem} But not all can be read. {' '.join(folder.unreadable.values())}"
    if search.codes:
        return f"{problem} A code is a source value, where * stands for any text, or a concept id."
    if "concept_ancestor" not in folder.files:
        return f"{problem} Add CONCEPT_ANCESTOR to the folder, so that descendants count too."
    return (
        f"{problem} Give standard concepts, of which `deepinc check FOLDER` lists the commonest. "
        "For a source code such as ICD-10, give codes and records instead."
    )


def _question_concepts(search: Search, used: set[int], concepts: Concepts, audit: Audit) -> None:
    """Warn of concepts that nobody has, and of a name that stands for several in the records."""
    if unmatched := [ids[0] for ids in search.ids_by_concept.values() if used.isdisjoint(ids)]:
        listed = _listed([*map(concepts.shown, unmatched)])
        audit.warn(
            "unmatched_concept",
            f"Nobody has a record of {listed}, in {search.name!r}.",
            "Check that each is a standard concept, or leave it out.",
        )
    for text, ids in search.ids_by_concept.items():
        if len(meanings := sorted(used.intersection(ids))) > 1:
            audit.warn(
                "ambiguous_concept",
                f"In {search.name!r}, {text!r} is the name of the concepts "
                f"{_listed([*map(str, meanings)])}, and the records of all are taken.",
                "To choose, give the ids instead.",
            )


def _question_codes(search: Search, present: set[int], audit: Audit) -> None:
    """Warn of codes that nobody has, and of source values that only a dot keeps out."""
    taken = set(filter(search.takes, search.recorded))
    unmatched = unmatched_codes(search.codes, taken, matcher_without_dots)
    if unused := [repr(code) for code in unmatched if search.coded_ids.get(code) not in present]:
        audit.warn(
            "unmatched_code",
            f"No record of {search.tables[0].upper()} has the code(s) {_listed(unused)} of "
            f"{search.name!r}.",
            "Correct them, or leave them out.",
        )
    if search.ignore_dots is None and (others := search.recorded - taken):
        audit.warn(
            "ignore_dots",
            f"Some source values differ from a code of {search.name!r} only by a dot, and are not "
            "counted.",
            f"If they are the same codes, give records.{search.name}.ignore_dots=true; if not, "
            "false confirms it.",
            private=f"One is {min(others)!r}.",
        )


def _question_cover(search: Search, audit: Audit) -> None:
    """Warn of drug records that end before they start, or are mixed with other events."""
    events = search.events
    if backward := int(events["backward"].sum()):
        audit.warn(
            "end_before_start",
            f"{backward:,} drug records of {search.name!r} end before they start. Each covers its "
            "days_supply instead, or else one day.",
            "Correct their end dates, or give the definition a supply.",
        )
    if others := int(events["backward"].isna().sum()):
        audit.warn(
            "drugs_among_events",
            f"{search.name!r} has drug records, which cover time, so each of its {others:,} other "
            "records covers only its own day.",
            "Name one table as its records, or give it a supply for all.",
        )


def question_unnamed_deaths(folder: OmopFolder, people: People) -> None:
    """Warn if people have died and the study does not name death, so that they seem to leave."""
    try:
        chunks = folder.parts("death", ["person_id"])
        died = {person for chunk in chunks for person in people.positions(chunk)} - {-1}
    except InputError as error:
        folder.audit.notes.append(f"DEATH, which the study does not use, cannot be read: {error}")
        return
    if died:
        folder.audit.warn(
            "deaths_as_leaving",
            f"{len(died):,} people have died, and the study does not name death. So they count as "
            "leaving, and the estimates are those of a world in which nobody dies.",
            "Give competing=[death], or make death part of the outcome.",
        )


# A death this soon after observation ends probably ended it. The share is the one from which
# other doubts about a study's events are raised.
MAX_DEATH_DELAY, MIN_LATE_DEATH_SHARE = 60, 0.05


def question_late_deaths(death: Search, people: People, audit: Audit) -> None:
    """Warn if many deaths fall just after the last period of observation, and so are not seen."""
    last = pd.Series(people.days("stop")).groupby(people.owner).max()
    died = death.events.groupby("person")["day"].min()
    delay = died - last[died.index]
    late = (delay > 0) & (delay <= MAX_DEATH_DELAY)
    if late.mean() >= MIN_LATE_DEATH_SHARE:
        audit.warn(
            "deaths_after_observation",
            f"{late.sum():,} of the {len(died):,} deaths fall up to {MAX_DEATH_DELAY} days after "
            "the person's observation ends, so they count as leaving.",
            "If death is what ended those periods, move their ends in OBSERVATION_PERIOD to the "
            "date of death.",
        )
