"""Questions time zero: who enters late, who cannot be followed for long, and what came before."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.data.timeline import Timeline

MIN_CUT_SHORT_SHARE = 0.01  # of the subjects; from here on, cells at the last time fail


def review_entry(timeline: Timeline, subjects: Array, study: Study) -> None:
    """Warn of the problems that arise where subjects enter at different times.

    `subjects` has the positions of the panel's subjects in the timeline.
    """
    if timeline.entry is None or np.ptp(entry := timeline.entry[subjects]) == 0:
        return
    if timeline.layout.calendar:
        _question_short_follow_up(timeline, subjects, study)
    else:
        _question_calendar_confounding(entry, study)
    _question_left_truncation(timeline, entry, study)


def _question_short_follow_up(timeline: Timeline, subjects: Array, study: Study) -> None:
    study.audit.look_for("short_follow_up", "subjects who enter too late for the last time")
    share = np.broadcast_to(timeline.cut_short, len(timeline.ids))[subjects].mean()
    if share >= MIN_CUT_SHORT_SHARE:
        study.audit.warn(
            "short_follow_up",
            f"The records close before {share:.0%} of the subjects can reach time "
            f"{study.panel.times[-1]}, and the time of entry is in the baseline, so nobody can "
            "stand in for them and late cells are not reliable.",
            "calendar=false leaves it out. That assumes, as Kaplan-Meier does, that those who "
            "entered late would have fared as the others did. Or leave them out of the table.",
        )


MIN_ENTRY_Z = 3  # high enough that chance seldom passes both tests


def _question_calendar_confounding(entry: Array, study: Study) -> None:
    """Warn if the time of entry, which is not adjusted for, predicts treatment and outcome."""
    panel = study.panel

    def entry_predicts(values: Array, rows: Array, treated: Array) -> bool:
        """Make a score test within strata of step and `treated`, clustered by subject."""
        subject, step = np.nonzero(rows)
        stratum = 2 * step + treated[rows]
        sizes = np.maximum(np.bincount(stratum), 1)

        def centred(x: Array) -> Array:
            return x - (np.bincount(stratum, x) / sizes)[stratum]

        scores = np.bincount(subject, centred(entry[subject]) * centred(values[rows].astype(float)))
        return bool(scores.sum() ** 2 > MIN_ENTRY_Z**2 * (scores**2).sum())

    study.audit.look_for("calendar_confounds", "confounding by the time of entry")
    predicts_treatment = entry_predicts(panel.amount, panel.free, lag(panel.treatment))
    if predicts_treatment and entry_predicts(panel.outcome, panel.recorded, panel.treatment):
        study.audit.warn(
            "calendar_confounds",
            "The time of entry predicts both treatment and outcome, so calendar=false may leave "
            "confounding.",
            "Name what changed over the years as a covariate, or leave calendar=false out and use "
            "only those who entered early enough to reach the last time.",
        )


# Times of entry are taken for calendar years between these, and for numbered dates above the third.
MIN_YEAR, MAX_YEAR, MIN_DAY_NUMBER = 1800, 2200, 10_000


def _question_left_truncation(timeline: Timeline, entry: Array, study: Study) -> None:
    """Warn of clock=entry where the table's times may count from a diagnosis or a birth."""
    if timeline.layout.clock != "entry" or timeline.layout.has_records:
        return
    in_years = entry.min() > MIN_YEAR and entry.max() < MAX_YEAR
    on_calendar = timeline.axis.dated or in_years or entry.min() > MIN_DAY_NUMBER
    time_to_event = timeline.end is not None or (study.panel.kind == "risk" and entry.min() == 0)
    if time_to_event and not on_calendar:
        study.audit.warn(
            "left_truncation",
            "clock=entry counts time from each subject's own first row. If the table's times "
            "count from a diagnosis or a birth, and some joined later (left truncation), that is "
            "another question, and the estimate is not the risk since that origin.",
            "For that risk, leave clock=entry out: those who joined later are then set aside.",
        )


MAX_SUBJECTS, MAX_ROWS, MAX_COLUMNS = 20_000, 200_000, 40  # to keep the check quick
MIN_CHANGES, MIN_GROUP_SIZE = 10, 20  # with fewer, the rates that are compared say little
# The chances of starting and of stopping in a step, added. Above this, treatment does not persist,
# so the first step's says little of the time before it.
MAX_TURNOVER = 0.5
MAX_EXPLAINED_SHARE = 0.5  # of the first treatment's variance; an arm or earlier use explains more
# The share treated at the first step, over the share who start in a later one. From the first
# ratio it is suspect if the outcome points the same way, and from the second it is so alone.
MIN_SUSPECT_RATIO, MIN_CONCLUSIVE_RATIO = 2, 10


def review_prevalent_use(study: Study) -> None:
    """Warn of treatment that began before the first step, whose causes no row shows."""
    if study.audit.knows_past:
        return
    panel = study.panel
    if panel.n > MAX_SUBJECTS:
        panel = panel.take(np.arange(0, panel.n, 1 + panel.n // MAX_SUBJECTS))
    later = panel.seen & (np.arange(panel.steps) > 0)
    before, now, first = lag(panel.treatment)[later], panel.treatment[later], panel.treatment[:, 0]
    if (before != now).sum() < MIN_CHANGES or min(first.sum(), (~first).sum()) < MIN_GROUP_SIZE:
        return
    study.audit.look_for("prevalent_use", "treatment that was under way before the first step")

    start_rate = panel.parts * (now & ~before).sum() / max((~before).sum(), 1)
    stop_rate = panel.parts * (~now & before).sum() / max(before.sum(), 1)
    if start_rate + stop_rate > MAX_TURNOVER or first.mean() < MIN_SUSPECT_RATIO * start_rate:
        return
    history = np.hstack([panel.baseline, panel.covariates[:, 0]])
    unexplained = np.var(_residual(first.astype(float), history))
    if unexplained < (1 - MAX_EXPLAINED_SHARE) * np.var(first):
        return
    conclusive = 0 < MIN_CONCLUSIVE_RATIO * start_rate <= first.mean()
    if not (conclusive or _first_step_differs(panel, later)):
        return

    times = panel.reported_times
    remedy = "Keep only new users; or name the earlier treatment and outcome in baseline="
    if len(times) > 1:
        remedy += f"; or give window=[{times[1]},{times[-1]}], so that delta acts from step 2"
    study.audit.warn(
        "prevalent_use",
        f"{first.mean():.0%} of the subjects are treated at the first step, though only "
        f"{start_rate:.1%} start in each later one, and the history does not explain who. If their "
        "treatment was under way before, its causes and effects confound that step.",
        f"{remedy}. If it began at that step, as in a trial, nothing is wrong.",
    )


MIN_REGRESSION_ROWS = 40  # with fewer, a slope's robust variance cannot be trusted
# Two slopes differ if the gap is beyond chance, and is also a large share of the first.
MIN_GAP_Z, MIN_GAP_SHARE = 4, 0.5


def _first_step_differs(panel: Panel, later: Array) -> bool:
    """Say whether the outcome's adjusted slope on treatment differs between step 1 and later."""
    steps = np.arange(panel.steps)
    baseline = np.broadcast_to(panel.baseline[:, None], (*later.shape, panel.baseline.shape[1]))
    past = lag(panel.treatment), lag(panel.outcome), np.broadcast_to(steps, later.shape)
    usable = panel.recorded & (steps < 1 + MAX_ROWS // panel.n)
    slopes, variances = [], []
    for rows in (usable & (steps == 0), usable & later):
        if rows.sum() < MIN_REGRESSION_ROWS:
            return False
        x = np.column_stack([*(v[rows] for v in past), baseline[rows], panel.covariates[rows]])
        a = _residual(panel.treatment[rows].astype(float), x)
        y = _residual(panel.outcome[rows], x)
        sum_of_squares = float(a @ a) + 1e-9
        slope = a @ y / sum_of_squares
        slopes.append(slope)
        variances.append(((a * (y - slope * a)) ** 2).sum() / sum_of_squares**2)  # the sandwich
    gap = abs(slopes[0] - slopes[1])
    return bool(gap > max(MIN_GAP_Z * np.sqrt(sum(variances)), MIN_GAP_SHARE * abs(slopes[0])))


def _residual(y: Array, x: Array) -> Array:
    """Return the least-squares residuals of y on x and on indicators of its missing values."""
    x = x[:, :MAX_COLUMNS]
    blank = np.isnan(x)
    x = np.nan_to_num(x) / np.maximum(np.abs(np.nan_to_num(x)).max(0, initial=0), 1e-300)
    x = np.column_stack([np.ones(len(y)), x, blank[:, blank.any(0)]])
    if (largest := np.abs(y).max()) > 1e100:  # its squares could overflow
        y = y / largest
    return y - x @ np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-12)[0]
