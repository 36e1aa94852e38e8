"""Questions the named columns: their codes, their blanks, and what they leave out."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.names import named_like
from deepinc.data.review.values import MEASURE_VALUES, question_second_cluster, question_sentinels
from deepinc.data.study import Study
from deepinc.data.timeline import Columns, follows

_DEATH = re.compile(r"(?i)death|(?<![a-z])(dead(?!l)|died)|deceased|mortal|alive|vital.?stat")
_MISSING = 0.2  # the share of a confounder's values whose lack is said
_MOST_SUBJECTS, _MOST_PATHS = 20_000, 200_000


def review_columns(columns: Columns, study: Study, checking: bool) -> None:
    single, audit, panel = columns.single, study.audit, study.panel
    history = columns.covariates + columns.baseline
    suspects = [single[r] for r in ("treatment", "outcome", "stop", "weights") if r in single]
    suspects += [c for c in history if c.name not in columns.categorical]
    others = [c for r, c in single.items() if r.startswith(("time", "start", "cluster", "strata"))]
    others += [c for c in history if c.name in columns.categorical]
    question_sentinels(suspects, others, columns.layout, audit)
    for column in (c for c in (single["outcome"], *history) if c in suspects and c.all_numbers):
        question_second_cluster(column, columns, audit)
    _question_blanks(columns, study)
    audit.look_for("no_covariates", "a study that names no confounders")
    audit.look_for("constant_treatment", "a treatment that never varies")
    named = [name for name, role, _ in audit.columns if role in ("covariate", "baseline")]
    if not named and study.panel.codes is None:
        audit.warn(
            "no_covariates",
            "No covariates were named, so nothing is adjusted for but earlier treatments and "
            "outcomes.",
            "Name the confounders in covariates= and baseline=.",
        )
    if np.ptp(panel.level[panel.present]) == 0:
        audit.warn(
            "constant_treatment",
            "The treatment is the same on every row, so no change in its odds can have an effect.",
            "Check the treatment column and treated=.",
            serious=True,
        )
    if not columns.layout.stop and not panel.present[:, -1].any():
        audit.warn(
            "empty_last_step",
            f"Nobody who is analysed has a row at the last time, {panel.times[-1]}.",
            "Check the rows at that time, which may hold a total or a mistake, or end earlier "
            "with until=.",
        )
    _question_censoring(columns, study)
    _question_copies(columns, study)
    # Where there is no record of a test, those who chose the treatment had none either.
    recorded = [name for name, *_ in audit.cutting.matches]
    _question_values(study, [name for name in named if name not in (*audit.leaks, *recorded)])
    audit.notes += _death_note(columns, study, checking)


def _question_censoring(columns: Columns, study: Study) -> None:
    name, event = columns.single["outcome"].name, [*map(str, columns.layout.event)]
    said = event and not named_like("censored", name)  # some write cens for the event itself
    marks = not event or {value.casefold() for value in event} & {"1", "1.0", "true", "yes", "y"}
    if study.panel.kind == "continuous":
        return
    study.audit.look_for("censoring_as_event", "an outcome that marks censoring, and no event")
    if named_like("censoring", name) and marks and not said:
        study.audit.warn(
            "censoring_as_event",
            f"By its name, {name!r} is 1 for those without the event, and the estimate is the "
            "chance of that.",
            "If the event is its other value, give event=[0].",
            serious=True,
        )


def _question_copies(columns: Columns, study: Study) -> None:
    """Whatever its columns are called, a stack repeats whole paths of a measured outcome."""
    panel = study.panel
    if panel.kind != "continuous" or columns.layout.cluster:
        return
    study.audit.look_for("copied_subjects", "subjects who are copies of others")
    paths = panel.outcome[:, panel.measured][:_MOST_PATHS, :10]
    paths = paths[np.fmax.reduce(paths, axis=1) > np.fmin.reduce(paths, axis=1)]

    def copies(values: Array) -> float:
        return float(pd.util.hash_pandas_object(pd.DataFrame(values), False).duplicated().mean())

    if len(paths) < 50 or (share := copies(paths)) < 0.45:
        return
    # What chance would give, were the values or their changes independent, as a count's are.
    forms = paths, np.diff(paths, prepend=0)
    if max(copies(np.random.default_rng(0).permuted(form, axis=0)) for form in forms) < 0.1:
        study.audit.warn(
            "copied_subjects",
            f"{share:.0%} of the subjects have the very outcomes of another.",
            "If one person is several subjects, the standard errors are too small: name the "
            "person in cluster=. If the copies are imputations, fit each alone, and combine the "
            "fits with pool.",
        )


def _question_values(study: Study, named: list[str]) -> None:
    panel, audit = study.panel, study.audit
    audit.look_for("missing_values", "confounders with many missing values")
    audit.look_for("codes_as_quantity", "codes that are read as a quantity")
    some = slice(None, None, 1 + panel.n // _MOST_SUBJECTS)
    rows, gappy = panel.seen[some], {}
    parts = panel.baseline[some, None], panel.covariates[some]
    for terms, values in zip(study.terms, parts, strict=True):
        for j, (name, level) in enumerate(terms):
            if name not in named or name in gappy:
                continue
            here = rows[:, : values.shape[1]]
            blank = np.isnan(values[..., j]) & here
            taken = blank.sum(0) < here.sum(0)  # a step at which nobody has it is by design
            gappy[name] = blank[:, taken].sum() / max(here[:, taken].sum(), 1)
            if not level and _is_code(name, values[:, 0, j], panel.treatment[some, 0]):
                _warn_of_code(name, values[..., j], study)
    if listed := [f"{name!r} ({share:.0%})" for name, share in gappy.items() if share >= _MISSING]:
        audit.warn(
            "missing_values",
            f"Many values are missing in {', '.join(listed)}. If those who chose the treatment "
            "knew them, confounding remains and the effect is biased.",
            "Impute them several times, fit each table, and combine the fits with pool.",
        )


def _question_blanks(columns: Columns, study: Study) -> None:
    """Warn of a state that is written only when it changes, so that no value follows its like."""
    panel = study.panel
    if columns.layout.blanks is not None or columns.layout.has_records or panel.steps < 3:
        return
    study.audit.look_for("blanks", "a covariate that is blank wherever it is unchanged")
    some = slice(None, None, 1 + panel.n // _MOST_SUBJECTS)
    for column in columns.covariates:
        places = [j for j, (name, _) in enumerate(study.terms[1]) if name == column.name]
        values = panel.covariates[some, :, places[0]] if len(places) == 1 else None
        if values is None:
            continue
        subject, step = np.nonzero(~np.isnan(values))
        known, blank = values[subject, step], np.isnan(values) & panel.present[some]
        apart = follows(subject) & (np.diff(step, prepend=0) > 1)  # blanks lie between the two
        if apart.sum() < MEASURE_VALUES or len(np.unique(known)) > MEASURE_VALUES / 3:
            continue
        if (known == np.roll(known, 1))[apart].mean() < 0.02:
            study.audit.warn(
                "blanks",
                f"Column {column.name!r} is never the same before and after a blank, so it seems "
                f"to be written only when it changes. Its blanks are read as missing, which "
                f"changes the history of {blank.any(1).mean():.0%} of the subjects.",
                "If a blank means unchanged, give blanks=unchanged; if not, blanks=missing "
                "confirms it.",
            )


def _is_code(name: str, values: Array, treated: Array) -> bool:
    """By its name, or because neighbouring values differ in treatment as no quantity's would."""
    known = ~np.isnan(values)
    levels, level, sizes = np.unique(values[known], return_inverse=True, return_counts=True)
    if len(levels) > 3 and named_like("code", name) and not named_like("amount", name):
        return True
    if len(levels) < 20 or (levels % 1).any() or (sizes >= 3).sum() < 20:
        return False
    shares, sizes = (np.bincount(level, treated[known]) / sizes)[sizes >= 3], sizes[sizes >= 3]
    mean = (shares * sizes)[1:] + (shares * sizes)[:-1]
    mean /= sizes[1:] + sizes[:-1]
    variance = mean * (1 - mean) * (1 / sizes[1:] + 1 / sizes[:-1])
    # Each is about chi-squared. The cap keeps one true threshold from counting for many.
    squares = np.minimum(np.diff(shares)[variance > 0] ** 2 / variance[variance > 0], 9)
    return bool(len(squares) >= 15 and (squares - 1).sum() > 6 * np.sqrt(3 * len(squares)))


def _warn_of_code(name: str, values: Array, study: Study) -> None:
    count = len(np.unique(values[~np.isnan(values)]))
    remedy = f"Name it in categorical=[{name}] too."
    if count > limits.LEVELS:
        remedy = f"Name it in codes=[{name}] instead."
    study.audit.coded.append(name)
    study.audit.warn(
        "codes_as_quantity",
        f"Column {name!r} looks like {count:,} codes, but is read as a quantity, which hardly "
        "adjusts for it.",
        remedy,
        serious=True,
    )


def _death_note(columns: Columns, study: Study, checking: bool) -> list[str]:
    """Dropout is adjusted away, which makes little sense if it is death. A check always says so."""
    single, panel = columns.single, study.panel
    marks = [single[role].name for role in ("censored", "observed") if role in single]
    deaths = [name for name in (*marks, *study.audit.unused) if _DEATH.search(name)]
    if "ended" in single or columns.layout.competing or panel.observed[:, -1].all():
        return []
    if not deaths and (panel.kind == "risk" or not checking):
        return []
    who = f"If {deaths[0]!r} marks deaths" if deaths else "If some of those who leave have died"
    return [
        f"{who}, they are read as dropout, which asks what would "
        "have happened had nobody died. Where the outcome does not exist after death, use a "
        "composite outcome that counts death, or give the last row a stated value and mark it with "
        + ("competing= or ended=." if panel.kind == "risk" else "ended=.")
    ]
