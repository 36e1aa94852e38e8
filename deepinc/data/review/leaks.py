"""Finds a column that gives away its own row's outcome or treatment, and so came after it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array, is_binary, lag
from deepinc.data.audit import FORETOLD
from deepinc.data.codes import FEWEST_CARRIERS
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.data.timeline import Columns

_MOST_ROWS, _FEWEST_ROWS = 20_000, 10
# The agreement that is too good to be true. A state that seldom changes can fairly reach 0.95.
_OF_BLANKS, _OF_VALUES = 0.95, 0.995
_MOST_VALUES = 2_000_000  # in the sample of the panel
_FEWEST_CHOICES = 20  # of the rarer one
_FORETOLD, _ALL_FORETOLD = 0.75, 0.9  # shares of the rarer choice: for a warning, and for doubt
_PARTLY_FORETOLD = 0.15


def row_outcomes(position: Array, outcome: Array) -> Array:
    """For each row of the table, its outcome if that is 0 or 1, and else -1."""
    found = np.full(position.max() + 1, -1, np.int8)
    if is_binary(outcome):
        found[position] = np.nan_to_num(outcome, nan=-1)
    return found


def review_leaks(columns: Columns, study: Study, outcomes: Array | None, used: Array) -> None:
    """Adjusting for such a column hides the effect, and narrows its interval."""
    if outcomes is not None:
        _of_the_outcome(columns, study, outcomes, used[outcomes[used] >= 0])
    _of_the_treatment(study)
    _of_later_treatment(study)
    _by_a_code(study)


def _of_the_outcome(columns: Columns, study: Study, outcomes: Array, used: Array) -> None:
    if len(used) > _MOST_ROWS:
        used = np.random.default_rng(0).choice(used, _MOST_ROWS, replace=False)
    used = np.unique(used)
    y = outcomes[used]
    if np.bincount(y, minlength=2).min() < _FEWEST_ROWS:
        return
    study.audit.look_for("outcome_leak", "a column that gives away the outcome")
    for whole in (*columns.covariates, *columns.baseline):
        column = replace(whole, cells=whole.cells.iloc[used])
        answers = None if whole.name in columns.categorical else column.answers()
        if _agreement(column.filled, y) >= _OF_BLANKS:
            how = f"Whether {whole.name!r} is blank"
        elif answers is not None and _agreement(answers == 1, y) >= _OF_VALUES:
            how = f"Column {whole.name!r}"
        else:
            continue
        study.audit.leaks.append(whole.name)
        study.audit.warn(
            "outcome_leak",
            f"{how} all but gives away {columns.single['outcome'].name!r} on the same row.",
            "If it was recorded with the outcome or after it, remove it from the covariates, "
            "since it would hide the effect.",
            serious=True,
        )


def _agreement(marks: Array, y: Array) -> float:
    """The lower of sensitivity and specificity, for the marks or for their opposite."""
    hits = np.array([marks[y == 1].mean(), 1 - marks[y == 0].mean()])
    return float(max(hits.min(), (1 - hits).min()))


def _of_the_treatment(study: Study) -> None:
    audit, panel, (fixed, varying) = study.audit, study.panel, study.terms
    width = panel.covariates.shape[2] + 1
    most = max(_MOST_VALUES * panel.n // (int(panel.length.sum()) * width), 500)
    if panel.n > most:
        panel = panel.take(np.sort(np.random.default_rng(0).choice(panel.n, most, replace=False)))
    named = {name for name, role, _ in audit.columns if role in ("covariate", "baseline")}
    sources = np.array([name for name, _ in (*fixed, *varying, *varying)], object)
    marks = [_foretold(panel, rows) for rows in _choices(panel)]

    def shares(names: list[str]) -> list[float]:
        return [known[:, np.isin(sources, names)].any(1).mean() for known in marks] or [0.0]

    audit.look_for(FORETOLD, "a column that gives away the treatment")
    alone = {name: max(shares([name])) for name in dict.fromkeys(sources) if name in named}
    found = [[name] for name, share in alone.items() if share >= _FORETOLD]
    partly = [name for name, share in alone.items() if share >= _PARTLY_FORETOLD]
    if not found and max(shares(partly)) >= _ALL_FORETOLD:  # as the doses of several drugs do
        found = [partly]
    for names in found:
        audit.leaks += names
        key = FORETOLD if shares(names)[0] >= _ALL_FORETOLD else "partly_foretold"
        audit.warn(
            key,
            f"Column {' with '.join(map(repr, names))} all but gives away "
            f"{audit.name('treatment')!r} on the same row, so the propensity score is 0 or 1 and "
            "delta changes nothing.",
            "If it was recorded with the treatment or after it, as a dispensed dose is, remove "
            "it, or give its value from the step before.",
            serious=True,
        )


def _of_later_treatment(study: Study) -> None:
    """In a trial's arm some leave before they start. Among the "ever treated", nobody does."""
    audit, panel = study.audit, study.panel
    ever, late = (panel.treatment & panel.present).sum(1) > 0, ~panel.treatment[:, 0]
    # Those followed to the end may have started after `until`.
    early = panel.length < panel.steps
    who = late & (early if (early & late & ever).sum() >= _FEWEST_CHOICES else True)
    if np.bincount(ever[who], minlength=2).min() < _FEWEST_CHOICES:
        return
    audit.look_for("immortal_time", "a baseline column that tells who is treated later")
    for (name, _), values in zip(study.terms[0], panel.baseline.T, strict=True):
        usual = values[who & ~ever][0]
        marked = ~np.isnan(values) if np.isnan(usual) else values != usual
        if name not in audit.leaks and (marked == ever)[who].all():
            audit.leaks.append(name)
            audit.warn(
                "immortal_time",
                f"The baseline column {name!r} tells exactly who will start "
                f"{audit.name('treatment')!r} later.",
                "Unless that was fixed at time zero, it reads the future and brings immortal "
                "time: remove it.",
                serious=True,
            )


def _by_a_code(study: Study) -> None:
    """A code that comes with many of the starts, or of the stops, and hardly ever without."""
    audit, panel = study.audit, study.panel
    if (codes := panel.codes) is None:
        return
    audit.look_for("treatment_code", "a code that gives away the treatment")
    cells, found = (codes.subject, codes.step), np.zeros(len(codes.names), bool)
    for rows in _choices(panel):
        treated = panel.treatment[rows].mean()
        for kind in (rows & (panel.treatment == k) for k in {treated < 0.7, treated < 0.5}):
            on, among = (np.bincount(codes.code, part[cells], len(found)) for part in (kind, rows))
            found |= (on >= max(_FEWEST_CHOICES, 0.05 * kind.sum())) & (on >= 0.97 * among)
    if (
        found.any()
        and (named := np.flatnonzero(found & (codes.carriers() >= FEWEST_CARRIERS))).size
    ):
        listed = ", ".join(
            f"{str(codes.names[k])!r} in {str(codes.sources[k])!r}" for k in named[:5]
        )
        audit.warn(
            "treatment_code",
            f"The code {listed} all but gives away {audit.name('treatment')!r} on the same row, "
            "so delta changes nothing there.",
            "If it records the treatment itself, remove it from the codes, or add it to the "
            "treatment's definition.",
        )


def _choices(panel: Panel) -> list[Array]:
    """The rows at which one may start, and those at which one may stop; or else the first.

    They are judged apart, since the last treatment may fairly tell most of this one.
    """
    free, later = panel.free, np.arange(panel.steps) > 0
    before = lag(panel.treatment)

    def telling(*kinds: Array) -> list[Array]:
        sizes = (np.bincount(panel.treatment[rows], minlength=2).min() for rows in kinds)
        return [rows for rows, size in zip(kinds, sizes, strict=True) if size >= _FEWEST_CHOICES]

    return telling(free & later & ~before, free & later & before) or telling(free & ~later)


def _foretold(panel: Panel, rows: Array) -> Array:
    """(rarer choices, columns): the value is one that hardly any of the other choice has.

    The columns are the baseline, the covariates and their changes, as of a running total.
    """
    i, s = np.nonzero(rows)
    now, treated = panel.covariates[i, s], panel.treatment[i, s]
    x = np.hstack([panel.baseline[i], now, now - panel.covariates[i, np.maximum(s - 1, 0)]])
    rare = treated == (treated.mean() < 0.5)
    few, others, allowed = x[rare], x[~rare], int(rare.sum()) // 100
    found = np.isnan(few) & (np.isnan(others).sum(0) <= allowed)
    found[:, x.shape[1] - now.shape[1] :] = False
    for side in (1, -1):
        beyond = np.partition(np.nan_to_num(side * others, nan=np.inf), allowed, axis=0)[allowed]
        found |= side * few < beyond
    return found
