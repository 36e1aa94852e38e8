"""Questions time zero: who enters late, who cannot be followed for long, and what came before."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.data.timeline import Timeline

_MOST_SUBJECTS, _MOST_COLUMNS = 20_000, 40
_CUT_SHORT = 0.01  # the share of subjects, from which cells at the last time fail
_YEARS = 1800, 2200
# How many times more are treated at the first step than start in a later one: where that is
# suspect if the outcome points to it too, and where it is suspect alone.
_SUSPECT, _PLAIN = 2, 10


def review_entry(timeline: Timeline, subjects: Array, study: Study) -> None:
    """For subjects on clocks of their own. `subjects` are the panel's, in the timeline."""
    if timeline.entry is None or np.ptp(entry := timeline.entry[subjects]) == 0:
        return
    layout = timeline.layout
    if layout.calendar:
        study.audit.look_for("short_follow_up", "subjects who enter too late for the last time")
    else:
        study.audit.look_for("calendar_confounds", "confounding by the time of entry")
    short = np.broadcast_to(timeline.cut_short, len(timeline.ids))[subjects].mean()
    if layout.calendar and short >= _CUT_SHORT:
        study.audit.warn(
            "short_follow_up",
            f"The records close before {short:.0%} of the subjects can reach time "
            f"{study.panel.times[-1]}, and the time of entry is in the baseline, so nobody can "
            "stand in for them and late cells are not reliable.",
            "calendar=false leaves it out. That assumes, as Kaplan-Meier does, that those who "
            "entered late would have fared as the others did. Or leave them out of the table.",
        )
    if not layout.calendar and _confounds(entry, study.panel):
        study.audit.warn(
            "calendar_confounds",
            "The time of entry predicts both treatment and outcome, so calendar=false may leave "
            "confounding.",
            "Name what changed over the years as a covariate, or leave calendar=false out and use "
            "only those who entered early enough to reach the last time.",
        )
    in_years = _YEARS[0] < entry.min() and entry.max() < _YEARS[1]
    events = timeline.end is not None or (study.panel.kind == "risk" and entry.min() == 0)
    if (
        layout.clock == "entry"
        and not layout.has_records
        and events
        and not (timeline.axis.dated or in_years or entry.min() > 1e4)
    ):
        study.audit.warn(
            "left_truncation",
            "clock=entry counts time from each subject's own first row. If the table's times "
            "count from a diagnosis or a birth, and some joined later (left truncation), that is "
            "another question, and the estimate is not the risk since that origin.",
            "For that risk, leave clock=entry out: those who joined later are then set aside.",
        )


def _confounds(entry: Array, panel: Panel) -> bool:
    """Two score tests, within steps and the treatment before, and clustered by subject."""

    def predicts(values: Array, rows: Array, given: Array) -> bool:
        i, s = np.nonzero(rows)
        group = 2 * s + given[rows]
        sizes = np.maximum(np.bincount(group), 1)
        x, y = (v - (np.bincount(group, v) / sizes)[group] for v in (entry[i], values[rows] * 1.0))
        scores = np.bincount(i, x * y)
        return bool(scores.sum() ** 2 > 9 * (scores**2).sum())

    return predicts(panel.amount, panel.free, lag(panel.treatment)) and predicts(
        panel.outcome, panel.recorded, panel.treatment
    )


def review_prevalent_use(study: Study) -> None:
    """Warn of treatment that began before the first step, whose causes no row shows."""
    panel = study.panel
    if panel.n > _MOST_SUBJECTS:
        panel = panel.take(np.arange(0, panel.n, 1 + panel.n // _MOST_SUBJECTS))
    later = panel.seen & (np.arange(panel.steps) > 0)
    before, now, first = lag(panel.treatment)[later], panel.treatment[later], panel.treatment[:, 0]
    if (
        study.audit.knows_past
        or (before != now).sum() < 10
        or min(first.sum(), (~first).sum()) < 20
    ):
        return
    study.audit.look_for("prevalent_use", "treatment that was under way before the first step")
    starts = panel.parts * (now & ~before).sum() / max((~before).sum(), 1)
    stops = panel.parts * (~now & before).sum() / max(before.sum(), 1)
    if starts + stops > 0.5 or first.mean() < _SUSPECT * starts:
        return
    known = np.hstack([panel.baseline, panel.covariates[:, 0]])
    if np.var(_residual(first * 1.0, known)) < np.var(first) / 2:
        return  # the history explains it, as an arm or an earlier treatment does
    if not (0 < _PLAIN * starts <= first.mean() or _first_step_differs(panel, later)):
        return
    times = panel.reported_times
    window = ""
    if len(times) > 1:
        window = f"window=[{times[1]},{times[-1]}], so that delta acts from the second step; or "
    study.audit.warn(
        "prevalent_use",
        f"{first.mean():.0%} of the subjects are treated at the first step, though only "
        f"{starts:.1%} start in each later one, and the history does not explain who. If their "
        "treatment was under way before, its causes and effects confound that step.",
        f"Give {window}keep only new users; or name the earlier treatment and "
        "outcome in baseline=. If it began at that step, as in a trial, nothing is wrong.",
    )


def _first_step_differs(panel: Panel, later: Array) -> bool:
    """Treatment goes with the outcome at the first step far otherwise than a later change does."""
    fixed = np.broadcast_to(panel.baseline[:, None], (*later.shape, panel.baseline.shape[1]))
    past = (
        lag(panel.treatment),
        lag(panel.outcome),
        np.broadcast_to(np.arange(panel.steps), later.shape),
    )
    slopes, variances = [], []
    for rows in (panel.recorded & (np.arange(panel.steps) == 0), panel.recorded & later):
        rows = rows & (np.arange(panel.steps) < 1 + 200_000 // panel.n)
        if rows.sum() < 40:
            return False
        x = np.column_stack([*(part[rows] for part in past), fixed[rows], panel.covariates[rows]])
        a, y = (_residual(values[rows] * 1.0, x) for values in (panel.treatment, panel.outcome))
        size = float(a @ a) + 1e-9
        slopes.append(a @ y / size)
        variances.append(((a * (y - slopes[-1] * a)) ** 2).sum() / size**2)
    gap = abs(slopes[0] - slopes[1])
    return bool(gap > max(4 * np.sqrt(sum(variances)), abs(slopes[0]) / 2))


def _residual(y: Array, x: Array) -> Array:
    x = x[:, :_MOST_COLUMNS]
    blank = np.isnan(x)
    x = np.nan_to_num(x) / np.maximum(np.abs(np.nan_to_num(x)).max(0, initial=0), 1e-300)
    x = np.column_stack([np.ones(len(y)), x, blank[:, blank.any(0)]])
    y = y / max(np.abs(y).max(), 1e-300) if np.abs(y).max() > 1e100 else y
    return y - x @ np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-12)[0]
