"""The findings about a question and its fit, and the cells that they rule out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, lag
from deepinc.data.audit import UNFINISHED, Audit
from deepinc.data.codes import FEWEST_CARRIERS
from deepinc.data.panel import Panel
from deepinc.data.steps.history import ENTRY
from deepinc.data.study import Study
from deepinc.estimation.diagnostics import tiny_adherence
from deepinc.estimation.grid import Grid
from deepinc.estimation.positivity import SMALLEST_SHARE, shares_of, stranded_groups
from deepinc.estimation.reliability import (
    BIASED,
    CERTAIN,
    CHECKS,
    FEWEST_OBSERVED,
    SELECTED,
    THIN_ESS,
    UNADJUSTED,
    UNLIKE,
    failures,
)
from deepinc.findings import Review
from deepinc.results.codes import review_code_groups
from deepinc.results.memory import review_memory
from deepinc.results.question import acts_on_certain_rows
from deepinc.results.record import Record
from deepinc.results.sensitivity import possible_dropout
from deepinc.results.tables import references
from deepinc.results.trials import review_trials, unreached
from deepinc.settings import Settings

_ROUNDING = 0.25  # from here, the gaps between doses are twice their spread given the history
_MODELS = {"propensity": "propensity score", "doses": "dose", "outcome": "outcome"}
_LOWEST_SKILL = -0.2  # a little below 0 is the noise of a head that has nothing to learn
_NOTABLE_BIAS = 0.5  # in standard errors: from here, an interval is visibly off its estimate
_WORTH_NAMING = 0.01  # the share of rows that a policy sends where the data do not go


def judged(record: Record) -> Record:
    """The record with the findings that need no table of estimates, and each check's failures.

    A bias that the learning left belongs to the fit, so that finding is kept from `record`.
    """
    review, grid = Review(record.review.found(BIASED)), record.grid
    _review_estimator(record, review)
    review_question(record.study, record.settings, grid, review)
    review_trials(record, review)
    keys = {finding.key for finding in (*record.study.audit.findings, *review.findings)}
    failed = failures(record.cells, keys, acting=grid.acting_columns)
    if np.ptp(record.panel.weights):
        failed["ess"] = record.cells.ess < THIN_ESS
    if UNLIKE in failed:
        late = unreached(record.panel)[grid.horizons, None]
        failed[UNLIKE] = np.broadcast_to(late, failed[UNLIKE].shape)
    return replace(record, review=review, failures=failed)


def reviewed(record: Record) -> Record:
    """A `judged` and tabulated record, with the rest of its findings."""
    review = Review([*record.review.findings], {**record.review.checks})
    for check in (
        _review_cells,
        _review_thin_cells,
        _review_allowance,
        _review_reference,
        _review_positivity,
        _review_support,
        review_memory,
        _review_rounding,
        _review_dropout_shift,
        review_code_groups,
        _review_budget,
        _review_ratios,
        _review_skill,
        _review_subgroups,
    ):
        check(record, review)
    return replace(record, review=review)


def review_question(study: Study, settings: Settings, grid: Grid, review: Review) -> None:
    """Find what is wrong with asking this question of this study, whatever the fit."""
    if settings.chosen_estimator.models:
        _review_stranded(study.panel, grid, review)
    _review_unexamined(study.panel, grid, study.audit, review)
    if settings.only is None:
        return
    review.look_for(CERTAIN, CHECKS[CERTAIN].reason)
    if acts_on_certain_rows(study.panel, settings):
        review.warn(
            CERTAIN,
            f"On the rows that {str(settings.only)!r} marks, {study.audit.name('treatment')!r} is "
            "certain, so delta changes nothing.",
            "only= must be known before its row's treatment: mark the rows by the treatment of "
            "the step before.",
            serious=True,
        )


def _review_estimator(record: Record, review: Review) -> None:
    """Say where the estimator or the learner that was chosen is not valid by its nature."""
    panel, estimator = record.panel, record.settings.chosen_estimator
    remedy = "It is there for comparison; quote the default estimator."
    if estimator.caveat:
        review.warn("estimator", estimator.caveat)
    lost = record.study.audit.found(UNFINISHED) or not panel.observed[:, -1].all()
    if estimator.population and lost:
        text = "No cell is reliable, since this estimator ignores dropout."
        review.warn(SELECTED, text, remedy, serious=True)
    if not estimator.models:
        text = "No effect is reliable, since this estimator ignores confounding."
        review.warn(UNADJUSTED, text, remedy, serious=True)
    if estimator.population and panel.ends[:, :-1].any():
        review.warn(
            "selected_by_events",
            "With terminal events, this estimator is biased even if people leave and are treated "
            "completely at random: those whose follow-up ends early have fewer chances to be left "
            "out, so they count too much.",
            "Use the default estimator.",
            serious=True,
        )
    if estimator.models and (caveat := record.settings.chosen_learner().caveat):
        review.warn("learner", caveat)


def _review_cells(record: Record, review: Review) -> None:
    """Count the cells that fail each check, unless a finding of its own has said why."""
    diagnostics = record.asked(record.judged)
    explained = {finding.key for finding in record.findings}
    for key, count, why, remedy in _unreliable(diagnostics, record):
        if key not in explained:
            review.warn(
                key, f"{count:,} of {len(diagnostics):,} cells are not reliable {why}", remedy
            )


def _unreliable(diagnostics: pd.DataFrame, record: Record) -> Iterator[tuple[str, int, str, str]]:
    """For each check that some cell fails first: its key, how many, where and why, and a remedy."""
    for key, cells in diagnostics[~diagnostics["reliable"]].groupby("failed", sort=False):
        times = diagnostics["time"][diagnostics["time"].isin(cells["time"])].unique()
        check = CHECKS[key]
        span = f" to {times[-1]}" if len(times) > 1 else ""
        why = f"({record.study.audit.unit or 'time'} {times[0]}{span}): {check.reason}."
        yield key, len(cells), why, check.remedy or _milder(cells, record)


def _milder(failing: pd.DataFrame, record: Record) -> str:
    """Only what could help: each remedy leads towards a cell that is reliable."""
    grid, sound, null = record.grid, record.failed == "", record.grid.policy.null
    group, horizon, column = np.unravel_index(failing["cell"], sound.shape)
    usual = references(record, null)[column]
    milder = sound[group, horizon, usual].any()
    if not grid.policy.has_null and not sound[group, 0, usual].any():
        return "It fails from the first step. Narrow eligible= to those who could start any arm."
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


def _review_thin_cells(record: Record, review: Review) -> None:
    """Say so where a handful of subjects carry the weight of a cell that is reliable."""
    cells = record.asked(record.diagnostics)
    thin = cells[cells["reliable"] & (cells["ess"] < THIN_ESS)]
    if len(thin) and record.cells.bias is not None:
        review.warn(
            "thin_cells",
            f"In {len(thin):,} of {len(cells):,} cells the effective sample size is below "
            f"{THIN_ESS}. Their intervals are widened to allow for that, but their estimates say "
            "little.",
            "Quote the intervals there, and do not rebuild them from the standard errors.",
        )


def _review_allowance(record: Record, review: Review) -> None:
    """Say so where a reliable estimate is itself off, though its interval allows for that."""
    if record.cells.bias is None:
        return
    cells = record.asked(record.diagnostics)
    size = (cells["bias"].abs() / record.asked(record.estimates)["std_error"])[cells["reliable"]]
    if (largest := size[np.isfinite(size)].max()) > _NOTABLE_BIAS:
        review.warn(
            "bias_allowed_for",
            f"The learning has left an estimated bias of up to {largest:.1f} standard errors. The "
            "intervals, bands and p-values allow for it, but the estimates do not.",
            "Quote the intervals, and do not rebuild them from the standard errors.",
        )


def _review_reference(record: Record, review: Review) -> None:
    """Contrasts fail with their reference, which may have no rows of its own in the tables."""
    diagnostics, settings = record.judged, record.settings
    if record.reference is None or settings.against in settings.deltas:
        return
    sound = diagnostics["reliable"] & diagnostics["delta"].isin(settings.deltas)
    keys = [diagnostics[name] for name in ("group", "rule", "time") if name in diagnostics]
    needed = sound.groupby(keys).transform("any") & (diagnostics["delta"] == settings.against)
    for *_, why, remedy in _unreliable(diagnostics[needed], record):
        text = f"Contrasts against delta = {settings.against:g} are not reliable {why}"
        review.warn("reference", text, remedy)


def _review_positivity(record: Record, review: Review) -> None:
    diagnostics = record.judged
    verb = "follow the rule" if record.settings.rules else "treat"
    telling = [key for key, check in CHECKS.items() if check.positivity]
    failing = diagnostics[diagnostics["failed"].isin(telling)]
    for delta in record.grid.deltas[record.grid.policy.strict(record.grid.deltas)]:
        name = f"delta = {delta:g} ({'always' if delta else 'never'} {verb})"
        if times := failing.loc[failing["delta"] == delta, "time"].nunique():
            review.warn(
                "positivity",
                f"{name} needs positivity, and the data do not support it at {times} of "
                f"{diagnostics['time'].nunique()} times: too few subjects of some kind follow "
                "that rule.",
                "Use a finite, positive delta.",
            )


def _review_stranded(panel: Panel, grid: Grid, review: Review) -> None:
    """Name the column that marks a group which cannot reach these horizons."""
    sample, groups = stranded_groups(panel)
    shares = shares_of(sample, groups)[0]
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
        review.warn(
            "stranded",
            f"Hardly anyone in one group is observed at time {panel.times[affected[0]]}, as when a "
            f"study closes or a site shuts: those for whom {group.description}. No data speak for "
            f"{shares[affected[0]]:.0%} of the subjects there, so such cells are not reliable.",
            f"{earlier} that group out of the table and report on the rest. {remedy}",
        )


def _review_unexamined(panel: Panel, grid: Grid, audit: Audit, review: Review) -> None:
    if blind := [panel.times[t] for t in grid.horizons if t in audit.unexamined]:
        others = [str(time) for t, time in enumerate(panel.times) if t not in audit.unexamined]
        review.warn(
            "unexamined",
            f"{audit.name('outcome')!r} is blank at time {', '.join(map(str, blind))}, which is "
            "read as no event. If the event was not looked for then, the risk there is too low.",
            f"horizons=[{','.join(others)}] gives the other times.",
        )


def _review_rounding(record: Record, review: Review) -> None:
    """delta acts on the dose's spread given the history, which rounding must not swamp."""
    if not record.panel.scale.rounding:
        return
    review.look_for("rounded_doses", "rounding that swamps the dose's own spread")
    some, panel = record.sample
    surprise = panel.amount - record.fitted.mean_gates(some).expected(panel)
    share = record.panel.scale.rounding**2 / np.mean(surprise[panel.free] ** 2)
    if share > _ROUNDING:
        review.warn(
            "rounded_doses",
            f"The history all but decides the dose, so rounding it makes {min(share, 1):.0%} of "
            "the variance on which delta acts, and the effects may be biased.",
            "Give as the "
            "treatment the part that is chosen, such as the dose per kilogram or its change.",
        )


def _review_dropout_shift(record: Record, review: Review) -> None:
    gamma, (low, high) = record.settings.dropout, possible_dropout(record)
    if (wrong := np.flatnonzero((gamma < low) | (gamma > high))).size:
        h = wrong[-1]
        review.warn(
            "impossible_dropout",
            f"dropout={gamma:g} cannot hold at {len(wrong)} of {len(low)} times, since it would "
            f"give those who were lost a probability {'below 0' if gamma < 0 else 'above 1'}.",
            f"At time {record.panel.times[record.grid.horizons[h]]}, give a value from "
            f"{low[h]:z.2g} to {high[h]:.2g}.",
        )


def _review_ratios(record: Record, review: Review) -> None:
    contrasts, scale = record.asked(record.contrasts), record.settings.scale
    observed = record.asked(record.diagnostics)["observed"] >= FEWEST_OBSERVED
    if scale != "difference" and (contrasts["estimate"].isna() & observed).any():
        review.warn(
            "undefined_ratio",
            f"Some {scale} contrasts are empty: they need means above 0, and odds need risks "
            "below 1.",
        )


def _review_skill(record: Record, review: Review) -> None:
    scores = record.scores
    if len(scores):
        review.look_for("negative_skill", "a model that predicts worse than a constant")
    for head in scores.loc[scores["skill"] < _LOWEST_SKILL, "head"]:
        review.warn(
            "negative_skill",
            f"The {_MODELS.get(head, 'censoring')} model (the {head} head) predicts worse than a "
            "constant does, which adds noise.",
            "Try fewer covariates or another learner.",
        )


def _review_subgroups(record: Record, review: Review) -> None:
    if small := record.panel.small_groups():
        review.warn(
            "small_subgroup",
            f"{len(small)} subgroup(s) have fewer than {FEWEST_CARRIERS} subjects, so the report "
            "does not name them.",
            "Merge them with others.",
            private=f"They are {', '.join(map(repr, small))}.",
        )


def _review_budget(record: Record, review: Review) -> None:
    """Say so if, in half of the folds or more, a head would have gained from further steps."""
    states = [state for state in record.fitted.states.values() if "improving" in state]
    if states:
        review.look_for("still_improving", "a network that was still improving at its last step")
    counts = Counter(head for state in states for head in state["improving"].tolist())
    if heads := sorted(head for head, count in counts.items() if 2 * count >= len(states)):
        steps = max(int(state["steps"]) for state in states)
        lifted = ", and leave out trainer.max_epochs" if record.settings.trainer.max_epochs else ""
        review.warn(
            "still_improving",
            f"The network's budget of {steps:,} steps ran out while it was still improving at "
            f"{' and '.join(heads)}.",
            f"Give trainer.steps={max(2 * steps, 500)}{lifted}.",
        )


def _review_support(record: Record, review: Review) -> None:
    """Say whom a policy sends where the data do not go: for each rule, at its worst delta."""
    for name, one in zip(record.grid.rules or [""], record.each_rule, strict=True):
        straying = np.where(one.failed == "straying", one.cells.straying, 0).max((0, 1))
        if not straying.any():
            continue
        delta, (some, panel) = one.grid.deltas[straying.argmax()], one.sample
        gates = one.fitted.mean_gates(some).prepared(panel, 0.0)
        intervention = replace(one.grid, deltas=[delta]).intervention
        tiny = tiny_adherence(one.panel.n)
        stuck = np.zeros(panel.present.shape)
        for s in range(one.grid.horizons[-1] + 1):
            move = intervention.at(panel, gates, s)
            strays = (move.adherence() < tiny).any(1)
            stuck[move.choice.rows] = move.unsupported(tiny)[:, 0] + strays
        if stuck[panel.present].mean() >= _WORTH_NAMING:
            review.warn(
                "unsupported",
                f"At delta = {delta:g}, {f'rule {name!r}' if name else 'the policy'} asks for a "
                "treatment that such subjects hardly ever had, on "
                f"{stuck[panel.present].mean():.0%} of the rows: above all where "
                f"{_who(panel, stuck[panel.present])}.",
                "Leave such subjects out with eligible=, or later rows as they are with only=."
                if record.settings.arms
                else "Leave those rows as they are with only=, or ask for a smaller change.",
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
