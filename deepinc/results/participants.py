"""Who was in the study: the participant flow, Table 1, and the unadjusted risk."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.data.panel import Panel
from deepinc.data.study import Study

_FEWEST = 5  # a mean of fewer would all but show one subject's value


def fates(panel: Panel) -> dict[str, Array]:
    """Each subject has one."""
    final = panel.outcome[np.arange(panel.n), panel.length - 1]
    event = (final == 1) & (panel.kind == "risk")
    stayed, last = panel.observed[:, -1] | event, panel.length == panel.steps
    # A mark on every last row says only that follow-up was complete.
    early = panel.ended & (~last | (not panel.ended[last & stayed & ~event].all()))
    other = "another" if panel.kind == "risk" else "a"
    return {
        "were lost before their last outcome was recorded": ~stayed & np.isnan(final),
        "were lost after a recorded outcome": ~stayed & ~np.isnan(final),
        "had the event": event,
        f"had {other} terminal event": early & ~event,
        "finished": stayed & ~event & ~early,
    }


def flow_table(study: Study) -> pd.DataFrame:
    stages = [(stage.what, stage.subjects) for stage in study.audit.flow if stage.counts_subjects]
    rows = [
        (f"set aside: {what}", -count) if count <= 0 else (what, count)
        for what, count in stages or [("analysed", study.panel.n)]
    ]
    rows += [
        (f"of whom {fate}", int(subjects.sum()))
        for fate, subjects in fates(study.panel).items()
        if subjects.any() or fate == "finished"
    ]
    return pd.DataFrame(rows, columns=["stage", "subjects"])


def table_one(study: Study, names: dict[str, str], arms: tuple[str, str]) -> pd.DataFrame:
    """The baseline and the first covariates, as text. Survey weights enter all but the counts."""
    panel = study.panel
    treated, stayed = panel.treatment[:, 0], panel.observed[:, -1]
    groups = {"all": np.ones(panel.n, bool)}
    groups |= {arms[0]: ~treated, arms[1]: treated} if np.ptp(treated * 1) else {}
    groups |= {} if stayed.all() else {"stayed": stayed, "left": ~stayed}
    rows = [["subjects", *(f"{group.sum():,}" for group in groups.values())]]
    for title, values, share in _variables(study, names):
        places = None if share else _places(values)
        cells = (_described(values[g], panel.weights[g], places) for g in groups.values())
        rows.append([title, *cells])
    return pd.DataFrame(rows, columns=["characteristic", *groups])


def term_name(term: tuple[str, str], names: dict[str, str]) -> str:
    name, level = term
    return names.get(name, name) + f": {level}" * bool(level)


def _variables(study: Study, names: dict[str, str]) -> Iterator[tuple[str, Array, bool]]:
    panel, (baseline, covariates) = study.panel, study.terms
    terms, given = [*baseline, *covariates], {name for name, _, _ in study.audit.columns}
    columns = [*panel.baseline.T, *panel.covariates[:, 0].T]
    for name, own in groupby(zip(terms, columns, strict=True), lambda pair: pair[0][0]):
        shown = dict(own)
        missing = np.isnan(next(iter(shown.values())))
        if rare := [shown.pop(term) for term in [*shown] if term in study.rare_terms]:
            shown[name, f"{len(rare)} rare categor{'ies' if rare[1:] else 'y'}"] = np.sum(rare, 0)
        for term, values in shown.items():
            if name in given or np.ptp(np.nan_to_num(values)):  # else deepinc added it
                share = bool(np.isin(values[~missing], (0, 1)).all())
                yield (
                    f"{term_name(term, names)}, {'n (%)' if share else 'mean (SD)'}",
                    values,
                    share,
                )
        if missing.any() and (name in given or np.ptp(np.nan_to_num(values))):
            when = " at the first step" * (name in dict(covariates) and panel.steps > 1)
            yield f"{names.get(name, name)}: missing{when}, n (%)", missing * 1.0, True


def _places(values: Array) -> int:
    """Three figures of the standard deviation."""
    spread = np.nanstd(values) if (~np.isnan(values)).any() else 0
    return int(np.clip(2 - np.floor(np.log10(spread or 1)), 0, 12))


def _described(values: Array, weights: Array, places: int | None) -> str:
    """A mean and standard deviation or, without `places`, a count and percentage."""
    known = ~np.isnan(values)
    if known.sum() < _FEWEST:
        return ""
    x, weights = values[known], weights[known]
    mean = np.average(x, weights=weights)
    if places is None:
        return f"{int(x.sum()):,} ({100 * mean:.1f})"
    spread = np.sqrt(np.average((x - mean) ** 2, weights=weights) * len(x) / (len(x) - 1))
    return f"{mean:z.{places}f} ({spread:.{places}f})"


def unadjusted_risk(panel: Panel) -> Array:
    """(T,): the Aalen-Johansen estimate, which without competing events is 1 - Kaplan-Meier."""
    at_risk = panel.weights @ panel.stays
    hazard, ending = (
        panel.weights @ rows / np.where(at_risk > 0, at_risk, np.inf)
        for rows in (panel.outcome == 1, panel.ends)
    )
    return np.cumsum(hazard * np.append(1, np.cumprod(1 - ending)[:-1]))


def unadjusted_name(panel: Panel) -> str:
    return "Aalen-Johansen" if panel.has_competing_events else "Kaplan-Meier"


def at_risk(study: Study) -> dict[Label, int]:
    """By time, as survfit counts them: those whose follow-up has not ended before it."""
    panel, counts = study.panel, study.audit.cutting.at_risk
    times = panel.reported_times
    if counts:
        return dict(zip((0, *times), counts, strict=True))
    return dict(zip(times, panel.stays.sum(0)[panel.reported].tolist(), strict=True))
