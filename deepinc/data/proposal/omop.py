"""Describes an OMOP folder, and proposes an example study that can be run on it."""

from __future__ import annotations

import keyword
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.build import read_study
from deepinc.data.durations import shown_time
from deepinc.data.layout import Layout
from deepinc.data.proposal.study_file import Proposal
from deepinc.data.shapes.records import omop
from deepinc.errors import InputError

MAX_LISTED = 10  # of a table's commonest concepts, as many as for any other table of records
MAX_CANDIDATES = 30  # the commonest drugs and conditions, among which the examples are chosen
MAX_SAMPLE = 20_000  # people by whom they are chosen, which keeps that quick in a large database
MAX_TRIED = 3  # example studies, since each one reads the tables again
YEAR = 365  # days: the example's lookback and its follow-up
DRUGS, CONDITIONS, MEASUREMENTS = "drug_exposure", "condition_occurrence", "measurement"
_PLURALS = {DRUGS: "drugs", CONDITIONS: "conditions", MEASUREMENTS: "measurements"}


@dataclass(eq=False)
class _Summary:
    """What one table of events holds."""

    rows: int = 0
    counts: Counter[int] = field(default_factory=Counter)  # the records of each concept
    # For a sample of people, the first day of each concept in each chunk of the table.
    first_days: list[pd.Series[float]] = field(default_factory=list)
    fault: str = ""  # why it cannot be read

    def commonest(self, count: int) -> list[int]:
        """Return the concepts with the most records. Concept 0, which is no match, is left out."""
        return [concept for concept, _ in self.counts.most_common(count + 1) if concept][:count]


@dataclass(frozen=True)
class _Example:
    """An example study: the concept in each role, and the lookback."""

    treatment: int
    entry: int
    outcome: int
    lookback: int  # days


def propose_omop(given: Any, layout: Layout) -> Proposal:
    """Return a description of an OMOP folder, with the first example study that can be read."""
    folder = omop.OmopFolder(Path(given).expanduser().absolute(), layout)
    people = omop.read_people(folder)
    summaries = {t: _summarise(folder, t, people) for t in omop.EVENTS if t in folder.files}
    concepts = folder.concepts({c for s in summaries.values() for c in s.commonest(MAX_CANDIDATES)})
    remarks = [*folder.audit.notes, *folder.audit.warnings]

    data: dict[str, Any] = {"path": str(folder.path)}
    data |= {key: value for key in omop.FILE_OPTIONS if (value := getattr(layout, key))}
    shared: dict[str, Any] = {"baseline": _baseline(people), "every": "30d", "until": "360d"}
    if "death" in summaries and summaries["death"].rows:
        shared = {"competing": ["death"]} | shared
    reason = "too few people have both a new drug and a new condition after another condition."
    for example in _examples(summaries, people)[:MAX_TRIED]:
        study = _example_settings(example, concepts, people) | shared
        if reason := _refusal(folder, study):
            continue
        remarks.append(
            f"\nThe treatment {concepts.shown(example.treatment)}, the entry "
            f"{concepts.shown(example.entry)} and the outcome {concepts.shown(example.outcome)} "
            "are only examples, chosen because they have enough records. Put your own concepts in "
            "their place, by id or by name, and define your confounders likewise."
        )
        break
    else:
        study = {"define": None, "entry": None, "treatment": None, "outcome": None} | shared
        remarks.append(
            f"\nNo example study could be made: {reason} Define your own treatment, entry and "
            "outcome, as in define: {bleeding: {concepts: [192671]}}."
        )
    rows = len(people.index) + len(people.main) + sum(s.rows for s in summaries.values())
    described = _describe_tables(people, summaries, concepts)
    return Proposal(rows, described, data | study, tuple(remarks), tables=len(summaries) + 2)


def _summarise(folder: omop.OmopFolder, table: str, people: omop.People) -> _Summary:
    """Count a table's rows and concepts, and note the first days for a sample of people."""
    columns, summary = omop.EVENTS[table], _Summary()
    wanted = ["person_id", columns.concept, columns.start] if table in _PLURALS else ["person_id"]
    try:
        for chunk in folder.parts(table, wanted):
            summary.rows += len(chunk)
            if table not in _PLURALS:
                continue
            concept = omop.concept_ids(chunk, columns.concept)
            summary.counts.update(pd.Series(concept).value_counts().to_dict())
            if table != MEASUREMENTS:
                person = people.positions(chunk)
                rows = (person >= 0) & (person % _stride(people) == 0)
                days = pd.Series(folder.days(chunk[rows], columns.start))
                summary.first_days.append(days.groupby([person[rows], concept[rows]]).min())
    except InputError as error:
        return _Summary(fault=str(error))
    return summary


def _stride(people: omop.People) -> int:
    """Return k such that every k-th person makes a sample of at most `MAX_SAMPLE`."""
    return -(-len(people.index) // MAX_SAMPLE)


def _describe_tables(
    people: omop.People, summaries: dict[str, _Summary], concepts: omop.Concepts
) -> dict[str, str]:
    """Return a line of text for each table and for its commonest concepts, by heading."""
    described = {"person:": f"{len(people.index):,} people who are observed"}
    first, last = np.fmin.reduce(people.days("start")), np.fmax.reduce(people.days("stop"))
    described["observation_period:"] = f"{len(people.main):,} periods"
    if np.isfinite(last - first):
        described["observation_period:"] += (
            f", {shown_time(first, True)} to {shown_time(last, True)}"
        )
    for table, summary in summaries.items():
        size = f"{summary.rows:,} rows"
        described[f"{table}:"] = f"cannot be read. {summary.fault}" if summary.fault else size
        if commonest := summary.commonest(MAX_LISTED):
            described[f"{table}:"] += f". The commonest {_PLURALS[table]}, with their records:"
        for rank, concept in enumerate(commonest, 1):
            text = f"{concepts.shown(concept)}: {summary.counts[concept]:,}"
            described[f"  {_PLURALS[table].removesuffix('s')} {rank}"] = text
    return described


def _baseline(people: omop.People) -> list[str]:
    """Return age and sex, as far as the table of people can give them."""
    main = people.main
    age = ["age"] if "born" in main and main["born"].notna().all() else []
    return [*age, "sex"] if "sex" in main and main["sex"].nunique() > 1 else age


def _examples(summaries: dict[str, _Summary], people: omop.People) -> list[_Example]:
    """Return example studies, the best first: for each entry, its best drug and outcome.

    A study's score is the least of three counts in its first year: those who start the drug, those
    who do not, and the events.
    """
    if not all(table in summaries and summaries[table].counts for table in (DRUGS, CONDITIONS)):
        return []
    sample = np.arange(0, len(people.index), _stride(people))
    drugs, first_drug = _first_days(summaries[DRUGS], sample)
    conditions, first_condition = _first_days(summaries[CONDITIONS], sample)
    first_period = np.searchsorted(people.owner, sample)
    start, stop = (people.days(bound)[first_period] for bound in ("start", "stop"))
    for lookback in (YEAR, 0):
        scored = []
        for k, entry in enumerate(conditions if drugs else ()):
            zero = first_condition[:, k]
            enters = (zero >= start + lookback) & (zero < stop)
            zero, end = zero[enters, None], np.fmin(zero + YEAR, stop)[enters, None]
            # Each is (people, concepts), so a product counts the people for each pair.
            unexposed = (first_drug[enters] >= zero).astype(float)
            treated = unexposed * (first_drug[enters] < end)
            at_risk = (first_condition[enters] > zero).astype(float)
            event = at_risk * (first_condition[enters] <= end)
            counts = [treated.T @ at_risk, (unexposed - treated).T @ at_risk, unexposed.T @ event]
            scores = np.min(counts, axis=0)
            drug, outcome = np.unravel_index(scores.argmax(), scores.shape)
            if scores.max() > 0:
                example = _Example(drugs[drug], entry, conditions[outcome], lookback)
                scored.append((scores.max(), example))
        if scored:
            return [example for _, example in sorted(scored, key=lambda pair: -pair[0])]
    return []


def _first_days(summary: _Summary, sample: Array) -> tuple[list[int], Array]:
    """Return the commonest concepts, and each person's first day of each, or infinity."""
    concepts = summary.commonest(MAX_CANDIDATES)
    days = pd.concat(summary.first_days)
    days = days[days.index.get_level_values(1).isin(concepts)].groupby(level=[0, 1]).min()
    table = days.unstack().reindex(index=sample, columns=concepts)
    return concepts, table.fillna(np.inf).to_numpy(float)


def _example_settings(
    example: _Example, concepts: omop.Concepts, people: omop.People
) -> dict[str, Any]:
    """Return an example's settings. Each definition is named after its concept's first words."""
    names: dict[str, str] = {}
    define: dict[str, dict[str, Any]] = {}
    for role in ("treatment", "entry", "outcome"):
        concept = getattr(example, role)
        words = re.findall(r"\b[a-z]{3,}\b", concepts.names.get(concept, "").lower())
        name = "_".join(words[:2])
        taken = (*define, *omop.EVENTS, *people.main.columns, "age", "time")
        if not name or name in taken or keyword.iskeyword(name):
            name = f"example_{role}"
        names[role], define[name] = name, {"concepts": [concept]}
    define[names["treatment"]]["grace"] = "30d"
    study = {"define": define, "entry": names["entry"]}
    if example.lookback:
        study["lookback"] = f"{example.lookback}d"
    return study | {"exclude": [names["treatment"], names["outcome"]]} | names


def _refusal(folder: omop.OmopFolder, study: dict[str, Any]) -> str:
    """Return why the study cannot be read, or "" if it can."""
    try:
        layout = replace(folder.layout, **study)
        main, layout, _, _ = omop.as_records(
            folder.path, layout, [*layout.competing, *layout.baseline]
        )
        read_study(main, layout)
    except InputError as error:
        return str(error)
    return ""
