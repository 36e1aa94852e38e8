"""Finds a column that gives away its own row's outcome or treatment, and so came after it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array, is_binary, lag
from deepinc.data.audit import FORETOLD
from deepinc.data.codes import MIN_CARRIERS
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.data.timeline import Columns

MIN_CHOICES = 20  # of the rarer treatment; a column may match fewer by chance


def row_outcomes(position: Array, outcome: Array) -> Array:
    """Return, for each row of the table, its outcome if that is 0 or 1, and else -1."""
    by_row = np.full(position.max() + 1, -1, np.int8)
    if is_binary(outcome):
        by_row[position] = np.nan_to_num(outcome, nan=-1)
    return by_row


def review_leaks(columns: Columns, study: Study, outcomes: Array | None, used: Array) -> None:
    """Warn of each column or code that gives away the outcome or the treatment.

    Adjusting for such a column hides the effect, and narrows its interval. `outcomes` is from
    `row_outcomes`, and `used` has the positions of the table's rows that became steps.
    """
    if outcomes is not None:
        _question_outcome_leaks(columns, study, outcomes, used[outcomes[used] >= 0])
    _question_treatment_leaks(study)
    _question_immortal_time(study)
    _question_treatment_codes(study)


MAX_ROWS = 20_000  # of a longer table, a sample is looked at
MIN_OUTCOMES = 10  # of the rarer value; a column may match fewer by chance
# The agreement that is too good to be true. A state that seldom changes can fairly reach 0.95.
MIN_BLANK_AGREEMENT, MIN_VALUE_AGREEMENT = 0.95, 0.995


def _question_outcome_leaks(columns: Columns, study: Study, outcomes: Array, used: Array) -> None:
    """Warn of a column whose values, or whose blanks, agree with a 0/1 outcome."""
    if len(used) > MAX_ROWS:
        used = np.random.default_rng(0).choice(used, MAX_ROWS, replace=False)
    used = np.unique(used)
    y = outcomes[used]
    if np.bincount(y, minlength=2).min() < MIN_OUTCOMES:
        return
    study.audit.look_for("outcome_leak", "a column that gives away the outcome")
    for whole in (*columns.covariates, *columns.baseline):
        column = replace(whole, cells=whole.cells.iloc[used])
        answers = None if whole.name in columns.categorical else column.answers()
        if _agreement(column.filled, y) >= MIN_BLANK_AGREEMENT:
            how = f"Whether {whole.name!r} is blank"
        elif answers is not None and _agreement(answers == 1, y) >= MIN_VALUE_AGREEMENT:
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
    """Return the lower of sensitivity and specificity, for the marks or for their opposite."""
    hits = np.array([marks[y == 1].mean(), 1 - marks[y == 0].mean()])
    return float(max(hits.min(), (1 - hits).min()))


MAX_SAMPLED_VALUES, MIN_SAMPLED_SUBJECTS = 2_000_000, 500  # to keep the check quick
# Shares of the rarer choice that a column gives away.
MIN_SHARE_TO_WARN = 0.75
MIN_SHARE_TO_RULE_OUT = 0.9  # hardly any choice is left for delta to act on
MIN_SHARE_TO_COMBINE = 0.15  # such columns are also tried together


def _question_treatment_leaks(study: Study) -> None:
    """Warn of columns that, alone or together, give away who starts or stops treatment."""
    audit, panel, (baseline_terms, covariate_terms) = study.audit, study.panel, study.terms
    width = panel.covariates.shape[2] + 1
    sample_size = max(
        MAX_SAMPLED_VALUES * panel.n // (int(panel.length.sum()) * width), MIN_SAMPLED_SUBJECTS
    )
    if panel.n > sample_size:
        panel = panel.take(
            np.sort(np.random.default_rng(0).choice(panel.n, sample_size, replace=False))
        )
    named = {name for name, role, _ in audit.columns if role in ("covariate", "baseline")}
    sources = np.array(
        [name for name, _ in (*baseline_terms, *covariate_terms, *covariate_terms)], object
    )
    marks = [_foretold(panel, rows) for rows in _choices(panel)]

    def shares(names: list[str]) -> list[float]:
        """Return, for starts and for stops, the share that these columns give away."""
        return [known[:, np.isin(sources, names)].any(1).mean() for known in marks] or [0.0]

    audit.look_for(FORETOLD, "a column that gives away the treatment")
    alone = {name: max(shares([name])) for name in dict.fromkeys(sources) if name in named}
    leaking = [[name] for name, share in alone.items() if share >= MIN_SHARE_TO_WARN]
    partly = [name for name, share in alone.items() if share >= MIN_SHARE_TO_COMBINE]
    if not leaking and max(shares(partly)) >= MIN_SHARE_TO_RULE_OUT:
        leaking = [partly]  # together they give it away, as the doses of several drugs do
    for names in leaking:
        audit.leaks += names
        key = FORETOLD if shares(names)[0] >= MIN_SHARE_TO_RULE_OUT else "partly_foretold"
        audit.warn(
            key,
            f"Column {' with '.join(map(repr, names))} all but gives away "
            f"{audit.name('treatment')!r} on the same row, so the propensity score is 0 or 1 and "
            "delta changes nothing.",
            "If it was recorded with the treatment or after it, as a dispensed dose is, remove "
            "it, or give its value from the step before.",
            serious=True,
        )


def _question_immortal_time(study: Study) -> None:
    """Warn of a baseline column that tells exactly who will be treated later.

    In a trial's arm some leave before they start. Among the "ever treated", nobody does.
    """
    audit, panel = study.audit, study.panel
    ever_treated, untreated_at_start = (
        (panel.treatment & panel.present).sum(1) > 0,
        ~panel.treatment[:, 0],
    )
    # Those followed to the end may have started after `until`.
    stops_early = panel.length < panel.steps
    compared = untreated_at_start
    if (stops_early & untreated_at_start & ever_treated).sum() >= MIN_CHOICES:
        compared = untreated_at_start & stops_early
    if np.bincount(ever_treated[compared], minlength=2).min() < MIN_CHOICES:
        return
    audit.look_for("immortal_time", "a baseline column that tells who is treated later")
    for (name, _), values in zip(study.terms[0], panel.baseline.T, strict=True):
        usual = values[compared & ~ever_treated][0]
        marked = ~np.isnan(values) if np.isnan(usual) else values != usual
        if name not in audit.leaks and (marked == ever_treated)[compared].all():
            audit.leaks.append(name)
            audit.warn(
                "immortal_time",
                f"The baseline column {name!r} tells exactly who will start "
                f"{audit.name('treatment')!r} later.",
                "Unless that was fixed at time zero, it reads the future and brings immortal "
                "time: remove it.",
                serious=True,
            )


# A code may record the treatment if it comes with this share of the choices of one kind,
MIN_CODED_SHARE = 0.05
MIN_CODE_PRECISION = 0.97  # and hardly ever with the other kind.
MAX_TREATED_SHARE = 0.7  # where more are treated, any code comes mostly with treatment
MAX_CODES_LISTED = 5


def _question_treatment_codes(study: Study) -> None:
    """Warn of a code that comes with many of the starts, or the stops, and hardly ever without."""
    audit, panel = study.audit, study.panel
    if (codes := panel.codes) is None:
        return
    audit.look_for("treatment_code", "a code that gives away the treatment")
    subject_steps, telling = (codes.subject, codes.step), np.zeros(len(codes.names), bool)
    for rows in _choices(panel):
        treated_share = panel.treatment[rows].mean()
        choices = []
        if treated_share < MAX_TREATED_SHARE:
            choices.append(rows & panel.treatment)
        if treated_share >= 0.5:  # no treatment is the rarer choice
            choices.append(rows & ~panel.treatment)
        in_all = np.bincount(codes.code, rows[subject_steps], len(telling))
        for chosen in choices:
            with_choice = np.bincount(codes.code, chosen[subject_steps], len(telling))
            common = with_choice >= max(MIN_CHOICES, MIN_CODED_SHARE * chosen.sum())
            telling |= common & (with_choice >= MIN_CODE_PRECISION * in_all)
    if not telling.any():
        return
    named = np.flatnonzero(telling & (codes.carriers() >= MIN_CARRIERS))[:MAX_CODES_LISTED]
    if named.size:
        listed = ", ".join(f"{str(codes.names[k])!r} in {str(codes.sources[k])!r}" for k in named)
        audit.warn(
            "treatment_code",
            f"The code {listed} all but gives away {audit.name('treatment')!r} on the same row, "
            "so delta changes nothing there.",
            "If it records the treatment itself, remove it from the codes, or add it to the "
            "treatment's definition.",
        )


def _choices(panel: Panel) -> list[Array]:
    """Return the rows at which one may start, and those at which one may stop; or the first.

    They are judged apart, since the last treatment may fairly tell most of this one.
    """
    free, later = panel.free, np.arange(panel.steps) > 0
    before = lag(panel.treatment)

    def telling(*kinds: Array) -> list[Array]:
        sizes = (np.bincount(panel.treatment[rows], minlength=2).min() for rows in kinds)
        return [rows for rows, size in zip(kinds, sizes, strict=True) if size >= MIN_CHOICES]

    return telling(free & later & ~before, free & later & before) or telling(free & ~later)


MAX_EXCEPTION_SHARE = 0.01  # of the rarer choices, so that a few slips cannot hide a leak


def _foretold(panel: Panel, rows: Array) -> Array:
    """Return, for each rarer choice and column, whether the other choice hardly has such a value.

    The columns are the baseline, the covariates and their changes, as of a running total.
    """
    subject, step = np.nonzero(rows)
    now, treated = panel.covariates[subject, step], panel.treatment[subject, step]
    changes = now - panel.covariates[subject, np.maximum(step - 1, 0)]
    x = np.hstack([panel.baseline[subject], now, changes])
    is_rare = treated == (treated.mean() < 0.5)
    rare, common = x[is_rare], x[~is_rare]
    exceptions = int(MAX_EXCEPTION_SHARE * len(rare))
    foretold = np.isnan(rare) & (np.isnan(common).sum(0) <= exceptions)
    foretold[:, x.shape[1] - changes.shape[1] :] = False  # a blank change only repeats a blank
    for side in (1, -1):  # below the other choice's values, and then above them
        values = np.nan_to_num(side * common, nan=np.inf)
        edge = np.partition(values, exceptions, axis=0)[exceptions]
        foretold |= side * rare < edge
    return foretold
