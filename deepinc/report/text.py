"""The finding in words, and the short table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.data.arrays import Label
from deepinc.estimation.estimators import ESTIMATORS
from deepinc.pipeline.tables import EVERYONE
from deepinc.result import View

SCALE_NAMES = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}
_TESTS = {
    "no effect": "Test of no effect, over all reliable times and deltas",
    "flat curve": "The paper's more cautious test (does a level line fit in the band?)",
    "equal effects in subgroups": "Test that the effects are equal in all subgroups",
}


def overall(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["group"] == EVERYONE] if "group" in table else table


def quantity(view: View) -> str:
    name = view.study.audit.name("outcome")
    return {"risk": "cumulative risk of ", "binary": "probability of ", "continuous": "mean "}[
        view.study.panel.kind
    ] + name


def moment(view: View, time: Label) -> str:
    name = view.study.audit.name("time")
    return f"{name if view.origin.layout.clock == 'study' and name != '(time)' else 'step'} {time}"


def _quotable(view: View) -> pd.DataFrame:
    """The reliable contrasts that were asked for."""
    contrasts, settings = overall(view.findings.contrasts), view.settings
    deltas = ({*settings.deltas} - {settings.against}) or ({1.0} - {settings.against})
    return contrasts[contrasts["reliable"] & contrasts["delta"].isin(deltas)]


def main_time(view: View) -> Label:
    """The last time with a reliable contrast; failing that, the last with an estimate."""
    estimates = overall(view.findings.estimates)
    choices = _quotable(view), estimates.dropna(subset="estimate"), estimates
    return next(table for table in choices if len(table))["time"].tolist()[-1]


def landmarks(deltas: pd.Series[float], most: int = 7) -> list[float]:
    """A few deltas that stand for the rest: round ones, and the ends."""
    values = np.unique(deltas)
    if len(values) <= most:
        return values.tolist()
    finite = values[(values > 0) & np.isfinite(values)]
    near = [finite[np.abs(np.log(finite / target)).argmin()] for target in (0.5, 1, 2)]
    return sorted({*near, finite[0], finite[-1], values[0], values[-1]})


def digits(view: View) -> int:
    """Enough decimals to show two figures of a typical standard error."""
    errors = view.findings.estimates["std_error"]
    typical = errors[errors > 0].median()
    return 3 if np.isnan(typical) else int(np.clip(1 - np.floor(np.log10(typical)), 0, 12))


def _change(delta: float, view: View) -> str:
    treatment = view.study.audit.name("treatment")
    if delta in (0, np.inf):
        return f"{'nobody' if delta == 0 else 'everyone'} been treated ({treatment})"
    how = {2: "doubled", 0.5: "halved"}.get(delta, f"multiplied by {delta:g}")
    return f"the odds of treatment ({treatment}) been {how}"


def scope(view: View) -> str:
    window, only = view.settings.window, view.settings.only
    when = "at every step" if window is None else f"from {moment(view, window[0])} to {window[1]}"
    if window is not None and window[0] == window[1]:
        when = f"at {moment(view, window[0])} alone"
    return when + (f" on the rows that {only} marks" if only else "")


def headline(view: View) -> str:
    """Quotes the reliable delta nearest to 2, whatever its effect."""
    settings, time = view.settings, main_time(view)
    rows = _quotable(view)
    rows = rows[rows["time"] == time]
    estimates = overall(view.findings.estimates)
    means = estimates[estimates["time"] == time].set_index("delta")
    places = digits(view)
    if rows.empty:
        if len(means) == 1 and means["reliable"].all():
            return (
                f"As things are, the {quantity(view)} at {moment(view, time)} was "
                f"{means['estimate'].iloc[0]:.{places}f}."
            )
        return (
            "No change in the odds of treatment can be estimated reliably from these data; the "
            "warnings say why."
        )
    row = rows.iloc[int(np.abs(np.log(rows["delta"].clip(1e-9, 1e9) / 2)).argmin())]
    mean, other = (means["estimate"].loc[delta] for delta in (row["delta"], settings.against))
    panel = view.study.panel
    lost = (~panel.observed[:, -1]).any() and settings.estimator != "complete_case"
    when = f"Had {_change(row['delta'], view)} {scope(view)}"
    when = "With treatment as it is" if row["delta"] == 1 else when
    reference = "with treatment as it is" if lost else "as things are"
    if settings.against != 1:
        reference = f"had {_change(settings.against, view)} {scope(view)}"
    shown = places if settings.scale == "difference" else 3
    return (
        f"{when}{', and had nobody left the study' * bool(lost)}, the {quantity(view)} at "
        f"{moment(view, time)} would have been {mean:.{places}f}, against {other:.{places}f} "
        f"{reference} ({SCALE_NAMES[settings.scale]} {row['estimate']:.{shown}f}; "
        f"{100 * settings.level:g}% interval {row['conf_low']:.{shown}f} to "
        f"{row['conf_high']:.{shown}f})."
    )


def short_table(view: View) -> pd.DataFrame:
    """The main time at a few deltas, as text."""
    estimates, settings, places = view.findings.estimates, view.settings, digits(view)
    keep = (estimates["time"] == main_time(view)) & estimates["delta"].isin(
        landmarks(estimates["delta"])
    )
    rows, contrasts = estimates[keep], view.findings.contrasts[keep]

    def numbers(values: pd.Series[float], places: int) -> pd.Series[str]:
        return values.map(lambda value: "" if np.isnan(value) else f"{value:.{places}f}").astype(
            str
        )

    def span(table: pd.DataFrame, kind: str, places: int) -> pd.Series[str]:
        text = (
            numbers(table[f"{kind}_low"], places) + " to " + numbers(table[f"{kind}_high"], places)
        )
        return text.replace(" to ", "")

    table = pd.DataFrame(
        {"delta": rows["delta"].map("{:g}".format), "estimate": numbers(rows["estimate"], places)}
    )
    if "group" in rows:
        table.insert(0, "group", rows["group"].astype(str))
    elif view.origin.truth is not None:
        table["truth"] = numbers(true_values(view, rows), places)
    table[f"{100 * settings.level:g}% interval"] = span(rows, "conf", places)
    table["uniform band"] = span(rows, "band", places)
    shown = places if settings.scale == "difference" else 3
    table[f"{SCALE_NAMES[settings.scale]} vs {settings.against:g}"] = numbers(
        contrasts["estimate"], shown
    )
    table["reliable"] = np.where(rows["reliable"], "yes", "NO")
    return table


def true_values(view: View, rows: pd.DataFrame) -> pd.Series[float]:
    assert view.origin.truth is not None
    steps = [view.study.panel.times.index(time) for time in rows["time"]]
    return pd.Series(
        view.origin.truth[steps, np.searchsorted(view.tables.grid.deltas, rows["delta"])],
        rows.index,
    )


def test_lines(view: View) -> list[str]:
    lowest = 1 / view.settings.draws
    return [
        f"{_TESTS[name]}: "
        + (
            "not available"
            if np.isnan(p)
            else f"p < {lowest:.2g}"
            if p < lowest
            else f"p = {p:.2g}"
        )
        for name, p in view.findings.tests.to_numpy()
    ]


def summary(view: View, warnings: list[str] | None = None) -> str:
    limited = f", with delta acting {scope(view)}" * bool(
        view.settings.window or view.settings.only
    )
    title = (
        f"The {quantity(view)} at {moment(view, main_time(view))}{limited}, by "
        f"{ESTIMATORS[view.settings.estimator].title}:"
    )
    lines = [
        headline(view),
        "",
        title,
        short_table(view).to_string(index=False),
        "",
        *test_lines(view),
    ]
    return "\n".join(
        lines + [f"Warning: {text}" for text in (view.warnings if warnings is None else warnings)]
    )
