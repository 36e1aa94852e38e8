"""The warnings that follow from a fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.panel import Panel
from deepinc.data.steps.history import ENTRY
from deepinc.data.study import Study
from deepinc.estimation.diagnostics import tiny_chance
from deepinc.estimation.grid import Grid
from deepinc.estimation.positivity import SMALLEST_SHARE, shares_of, stranded_groups
from deepinc.estimation.reliability import CHECKS, FEWEST_OBSERVED
from deepinc.results.codes import unsettled_groups
from deepinc.results.memory import memory_cautions
from deepinc.results.question import acts_on_certain_rows
from deepinc.results.record import Record
from deepinc.results.sensitivity import possible_dropout
from deepinc.results.tables import references
from deepinc.settings import Settings

_ROUNDING = 0.25  # from here, the gaps between doses are twice their spread given the history
_MODELS = {"propensity": "propensity score", "doses": "dose", "outcome": "outcome"}
_WORTH_NAMING = 0.01  # the share of rows that a policy sends where the data do not go


def _unreliable(diagnostics: pd.DataFrame, record: Record) -> Iterator[tuple[int, str]]:
    """For each reason: the number of cells, and where, why and what to do."""
    for key, cells in diagnostics[~diagnostics["reliable"]].groupby("failed", sort=False):
        times = diagnostics["time"][diagnostics["time"].isin(cells["time"])].unique()
        check = CHECKS[key]
        span = f" to {times[-1]}" if len(times) > 1 else ""
        where = f"{record.study.audit.unit or 'time'} {times[0]}{span}"
        yield len(cells), f"({where}): {check.reason}. {check.remedy or _milder(cells, record)}"


def _milder(failing: pd.DataFrame, record: Record) -> str:
    """Only what could help: each remedy leads towards a cell that is reliable."""
    grid, sound, null = record.grid, record.failed == "", record.grid.policy.null
    group, horizon, column = np.unravel_index(failing["cell"], sound.shape)
    usual = references(record, null)[column]
    milder = sound[group, horizon, usual].any()
    earlier = (sound.cumsum(1)[group, horizon, column] > 0).any() or (
        grid.horizons[0] > record.panel.measured.argmax() and not sound[group, :, column].any()
    )
    first, last = grid.window or (0, grid.horizons[-1])
    window = f"a {'shorter ' * bool(grid.window)}window= of steps in which delta acts"
    ways = [f"deltas nearer {null:g}"] * bool(milder) + ["an earlier horizon"] * bool(earlier)
    ways += [window] * bool(
        milder and record.panel.free[:, first + record.panel.parts : last + 1].any()
    )
    if ways:
        return f"Use {', or '.join(ways)}."
    weights = record.panel.weights
    if weights.sum() ** 2 / (weights @ weights) < len(weights) / 4:
        return "A few survey weights carry most of the study. Check them, or trim the largest."
    few = "Merge the subgroups, or use" if group.any() else "Use"
    return f"It fails even with treatment as it is. {few} a larger study."


def _reference(record: Record) -> Iterator[str]:
    """Contrasts fail with their reference, which may have no rows of its own in the tables."""
    diagnostics, settings = record.judged, record.settings
    if settings.against in settings.deltas:
        return
    sound = diagnostics["reliable"] & diagnostics["delta"].isin(settings.deltas)
    keys = [diagnostics[name] for name in ("group", "rule", "time") if name in diagnostics]
    needed = sound.groupby(keys).transform("any") & (diagnostics["delta"] == settings.against)
    for _, why in _unreliable(diagnostics[needed], record):
        yield f"Contrasts against delta = {settings.against:g} are not reliable {why}"


def _positivity(record: Record) -> Iterator[str]:
    diagnostics = record.judged
    verb = "treat" if record.settings.toward is None else "follow the rule"
    telling = [key for key, check in CHECKS.items() if check.positivity]
    failing = diagnostics[diagnostics["failed"].isin(telling)]
    for delta in record.grid.deltas[record.grid.policy.strict(record.grid.deltas)]:
        name = f"delta = {delta:g} ({'always' if delta else 'never'} {verb})"
        if times := failing.loc[failing["delta"] == delta, "time"].nunique():
            yield (
                f"{name} needs positivity, and the data do not support it at {times} of "
                f"{diagnostics['time'].nunique()} times: too few subjects of some kind follow "
                "that rule. Use a finite, positive delta."
            )


def stranded_caution(panel: Panel, grid: Grid) -> list[str]:
    """Names the column that marks a group which cannot reach these horizons."""
    sample, groups = stranded_groups(panel)
    shares, found = shares_of(sample, groups)[0], []
    if affected := [t for t in grid.horizons if shares[t] >= SMALLEST_SHARE]:
        group = max((g for g in groups if g.horizons[affected[0]]), key=lambda g: g.subjects.sum())
        earlier = (
            "Use an earlier horizon, or leave" if panel.measured[: affected[0]].any() else "Leave"
        )
        remedy = (
            "calendar=false lets the others stand in for them."
            if ENTRY in group.description
            else "But if that column was known only later, as a follow-up time is, keep the group "
            "and remove the column."
        )
        found.append(
            f"Hardly anyone in one group is observed at time {panel.times[affected[0]]}, as when a "
            f"study closes or a site shuts: those for whom {group.description}. No data speak for "
            f"{shares[affected[0]]:.0%} of the subjects there, so such cells are not reliable. "
            f"{earlier} that group out of the table and report on the rest. {remedy}"
        )
    return found


def certainty_caution(study: Study, settings: Settings) -> list[str]:
    """Says so if `only` picks its rows by their own treatment."""
    if not acts_on_certain_rows(study.panel, settings):
        return []
    return [
        f"On the rows that {str(settings.only)!r} marks, {study.audit.name('treatment')!r} is "
        "certain, so delta changes nothing. only= must be known before its row's treatment: mark "
        "the rows by the treatment of the step before."
    ]


def unexamined_caution(panel: Panel, grid: Grid, audit: Audit) -> list[str]:
    found = []
    if blind := [panel.times[t] for t in grid.horizons if t in audit.unexamined]:
        others = [str(time) for t, time in enumerate(panel.times) if t not in audit.unexamined]
        found.append(
            f"{audit.name('outcome')!r} is blank at time {', '.join(map(str, blind))}, which is "
            "read as no event. If the event was not looked for then, the risk there is too low. "
            f"horizons=[{','.join(others)}] gives the other times."
        )
    return found


def _rounding(record: Record) -> Iterator[str]:
    """delta acts on the dose's spread given the history, which rounding must not swamp."""
    if not record.panel.scale.rounding:
        return
    some, panel = record.sample
    surprise = panel.amount - record.fitted.mean_gates(some).expected(panel)
    share = record.panel.scale.rounding**2 / np.mean(surprise[panel.free] ** 2)
    if share > _ROUNDING:
        yield (
            f"The history all but decides the dose, so rounding it makes {min(share, 1):.0%} of "
            "the variance on which delta acts, and the effects may be biased. Give as the "
            "treatment the part that is chosen, such as the dose per kilogram or its change."
        )


def _impossible_dropout(record: Record) -> Iterator[str]:
    gamma, (low, high) = record.settings.dropout, possible_dropout(record)
    if (wrong := np.flatnonzero((gamma < low) | (gamma > high))).size:
        h = wrong[-1]
        yield (
            f"dropout={gamma:g} cannot hold at {len(wrong)} of {len(low)} times, since it would "
            f"give those who were lost a probability {'below 0' if gamma < 0 else 'above 1'}. At "
            f"time {record.panel.times[record.grid.horizons[h]]}, give a value from "
            f"{low[h]:z.2g} to {high[h]:.2g}."
        )


def learning_cautions(record: Record) -> list[str]:
    """The first caution is the check's own, if it found a bias."""
    return [*record.cautions[:1]] * bool(np.any(record.cells.biased))


def cautions(record: Record) -> tuple[str, ...]:
    settings, estimator, scores = record.settings, record.settings.chosen_estimator, record.scores
    found = estimator.cautions(record.panel)
    if estimator.models and (caveat := settings.chosen_learner().caveat):
        found.append(caveat)
    if (record.cells.stranded >= SMALLEST_SHARE).any():
        found += stranded_caution(record.panel, record.grid)
    found += unexamined_caution(record.panel, record.grid, record.study.audit)
    found += certainty_caution(record.study, settings)
    diagnostics, contrasts = record.asked(record.judged), record.asked(record.contrasts)
    for count, why in _unreliable(diagnostics, record):
        found.append(f"{count:,} of {len(diagnostics):,} cells are not reliable {why}")
    found += [*_reference(record), *_positivity(record), *_unsupported(record)]
    found += [*memory_cautions(record), *_rounding(record), *_impossible_dropout(record)]
    found += [*unsettled_groups(record), *_still_improving(record)]
    undefined = contrasts["estimate"].isna() & (diagnostics["observed"] >= FEWEST_OBSERVED)
    if undefined.any() and settings.scale != "difference":
        found.append(
            f"Some {settings.scale} contrasts are empty: they need means above 0, and odds need "
            "risks below 1."
        )
    for head in scores.loc[scores["skill"] < -0.2, "head"]:
        found.append(
            f"The {_MODELS.get(head, 'censoring')} model (the {head} head) predicts worse than a "
            "constant does, which adds noise. Try fewer covariates or another learner."
        )
    return tuple(found)


def _still_improving(record: Record) -> Iterator[str]:
    """Says so if, in half of the folds or more, a head would have gained from further steps."""
    states = [state for state in record.fitted.states.values() if "improving" in state]
    counts = Counter(head for state in states for head in state["improving"].tolist())
    if heads := sorted(head for head, count in counts.items() if 2 * count >= len(states)):
        steps = max(int(state["steps"]) for state in states)
        lifted = ", and leave out trainer.max_epochs" if record.settings.trainer.max_epochs else ""
        yield (
            f"The network's budget of {steps:,} steps ran out while it was still improving at "
            f"{' and '.join(heads)}. Give trainer.steps={max(2 * steps, 500)}{lifted}."
        )


def _unsupported(record: Record) -> Iterator[str]:
    """Says whom a policy sends where the data do not go: for each rule, at its worst delta."""
    for name, one in zip(record.grid.rules or [""], record.each_rule, strict=True):
        straying = np.where(one.failed == "straying", one.cells.straying, 0).max((0, 1))
        if not straying.any():
            continue
        delta, (some, panel) = one.grid.deltas[straying.argmax()], one.sample
        gates = one.fitted.mean_gates(some).prepared(panel, 0.0)
        intervention = replace(one.grid, deltas=[delta]).intervention
        tiny = tiny_chance(one.panel.n)
        stuck = np.zeros(panel.present.shape)
        for s in range(one.grid.horizons[-1] + 1):
            move = intervention.at(panel, gates, s)
            strays = (move.adherence() < tiny).any(1)
            stuck[move.choice.rows] = move.unsupported(tiny)[:, 0] + strays
        if stuck[panel.present].mean() >= _WORTH_NAMING:
            yield (
                f"At delta = {delta:g}, {f'rule {name!r}' if name else 'the policy'} asks for a "
                "treatment that such subjects hardly ever had, on "
                f"{stuck[panel.present].mean():.0%} of the rows: above all where "
                f"{_who(panel, stuck[panel.present])}. Leave those rows as they are with only=, or "
                "ask for a smaller change."
            )


def _who(panel: Panel, stuck: Array) -> str:
    """The end of one column that best marks these rows, or else that it is everywhere."""
    subject, unit = np.nonzero(panel.present)[0], panel.scale.unit
    columns = {
        **dict(zip(panel.baseline_names, panel.baseline[subject].T, strict=False)),
        **dict(zip(panel.covariate_names, panel.covariates[panel.present].T, strict=False)),
        "the treatment before": lag(panel.amount * unit, np.nan)[panel.present],
    }
    best = _match(stuck, np.ones(len(stuck), bool)) + 0.05, "delta acts at all"
    for name, values in columns.items():
        known = values[~np.isnan(values)]
        cuts = np.unique(
            np.quantile(known, np.arange(51) / 50, method="nearest") if len(known) else []
        )
        for cut in cuts:
            for rows, side in ((values <= cut, " or less"), (values >= cut, " or more")):
                side *= bool(np.ptp(values[rows]))
                best = max(best, (_match(stuck, rows), f"{name} is {cut:.4g}{side}"))
    return best[1]


def _match(stuck: Array, rows: Array) -> float:
    """Their Dice coefficient."""
    return float(2 * stuck[rows].sum() / (stuck.sum() + rows.sum()))
