"""Warns of doubtful columns: codes read as numbers, blanks, copies, and unnamed roles."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.names import named_like
from deepinc.data.review.values import question_second_cluster, question_sentinels
from deepinc.data.study import Study
from deepinc.data.timeline import Columns, follows

_DEATH = re.compile(r"(?i)death|(?<![a-z])(dead(?!l)|died)|deceased|mortal|alive|vital.?stat")
_YES = ("1", "1.0", "true", "yes", "y")
MAX_SUBJECTS = 20_000  # of a larger study, the checks of values look at a sample


def review_columns(columns: Columns, study: Study, checking: bool) -> None:
    """Add to the study's audit a warning for each doubt about its columns.

    `checking` is true for `check`, which says more than a fit does.
    """
    single, audit, panel = columns.single, study.audit, study.panel
    history = columns.covariates + columns.baseline
    suspects = [single[r] for r in ("treatment", "outcome", "stop", "weights") if r in single]
    suspects += [c for c in history if c.name not in columns.categorical]
    others = [c for r, c in single.items() if r.startswith(("time", "start", "cluster", "strata"))]
    others += [c for c in history if c.name in columns.categorical]
    question_sentinels(suspects, others, columns.layout, audit)
    for column in (single["outcome"], *history):
        if column in suspects and column.all_numbers:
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
    """Warn of an outcome whose name says that 1 means no event."""
    name, event = columns.single["outcome"].name, [*map(str, columns.layout.event)]
    declared = event and not named_like("censored", name)  # some write cens for the event itself
    one_is_event = not event or any(value.casefold() in _YES for value in event)
    if study.panel.kind == "continuous":
        return
    study.audit.look_for("censoring_as_event", "an outcome that marks censoring, and no event")
    if named_like("censoring", name) and one_is_event and not declared:
        study.audit.warn(
            "censoring_as_event",
            f"By its name, {name!r} is 1 for those without the event, and the estimate is the "
            "chance of that.",
            "If the event is its other value, give event=[0].",
            serious=True,
        )


MAX_PATHS, MAX_PATH_STEPS = 200_000, 10  # to keep the check quick
MIN_PATHS = 50  # among fewer, a few alike would be a large share
MIN_COPIED_SHARE = 0.45  # in a stack of two, half of the subjects are copies
MAX_CHANCE_SHARE = 0.1  # where chance gives more, as with a coarse score, copies show nothing


def _question_copies(columns: Columns, study: Study) -> None:
    """Warn of subjects whose measured outcomes are all the same as another's.

    A stack of tables shows in this way, whatever its columns are called.
    """
    panel = study.panel
    if panel.kind != "continuous" or columns.layout.cluster:
        return
    study.audit.look_for("copied_subjects", "subjects who are copies of others")
    paths = panel.outcome[:, panel.measured][:MAX_PATHS, :MAX_PATH_STEPS]
    paths = paths[np.fmax.reduce(paths, axis=1) > np.fmin.reduce(paths, axis=1)]

    def copied_share(values: Array) -> float:
        hashes = pd.util.hash_pandas_object(pd.DataFrame(values), index=False)
        return float(hashes.duplicated().mean())

    if len(paths) < MIN_PATHS or (share := copied_share(paths)) < MIN_COPIED_SHARE:
        return
    # What chance would give, were the values or their changes independent, as a count's are.
    by_chance = max(
        copied_share(np.random.default_rng(0).permuted(form, axis=0))
        for form in (paths, np.diff(paths, prepend=0))
    )
    if by_chance < MAX_CHANCE_SHARE:
        study.audit.warn(
            "copied_subjects",
            f"{share:.0%} of the subjects have the very outcomes of another.",
            "If one person is several subjects, the standard errors are too small: name the "
            "person in cluster=. If the copies are imputations, fit each alone, and combine the "
            "fits with pool.",
        )


MIN_MISSING_SHARE = 0.2  # of a confounder's values; most tables lack a few, which is not said


def _question_values(study: Study, named: list[str]) -> None:
    """Warn of confounders that are often missing, or are codes read as a quantity."""
    panel, audit = study.panel, study.audit
    audit.look_for("missing_values", "confounders with many missing values")
    audit.look_for("codes_as_quantity", "codes that are read as a quantity")
    sample = slice(None, None, 1 + panel.n // MAX_SUBJECTS)
    rows, missing_shares = panel.seen[sample], {}
    blocks = panel.baseline[sample, None], panel.covariates[sample]
    for terms, values in zip(study.terms, blocks, strict=True):
        for j, (name, level) in enumerate(terms):
            if name not in named or name in missing_shares:
                continue
            seen = rows[:, : values.shape[1]]
            blank = np.isnan(values[..., j]) & seen
            measured = blank.sum(0) < seen.sum(0)  # a step at which nobody has it is by design
            missing_shares[name] = blank[:, measured].sum() / max(seen[:, measured].sum(), 1)
            if not level and _is_code(name, values[:, 0, j], panel.treatment[sample, 0]):
                _warn_of_code(name, values[..., j], study)
    listed = [
        f"{name!r} ({share:.0%})"
        for name, share in missing_shares.items()
        if share >= MIN_MISSING_SHARE
    ]
    if listed:
        audit.warn(
            "missing_values",
            f"Many values are missing in {', '.join(listed)}. If those who chose the treatment "
            "knew them, confounding remains and the effect is biased.",
            "Impute them several times, fit each table, and combine the fits with pool.",
        )


MIN_GAPS = 30  # with fewer, a value may fail to repeat across them by chance
MAX_STATES = 10  # with more values it is a measure, which seldom repeats anyway
MAX_UNCHANGED_SHARE = 0.02  # just above 0, to allow for slips in typing


def _question_blanks(columns: Columns, study: Study) -> None:
    """Warn of a state that is written only when it changes, so that no value follows its like."""
    panel = study.panel
    if columns.layout.blanks is not None or columns.layout.has_records:
        return
    if panel.steps <= 2:  # no blank can lie between two values
        return
    study.audit.look_for("blanks", "a covariate that is blank wherever it is unchanged")
    sample = slice(None, None, 1 + panel.n // MAX_SUBJECTS)
    for column in columns.covariates:
        positions = [j for j, (name, _) in enumerate(study.terms[1]) if name == column.name]
        if len(positions) != 1:
            continue
        values = panel.covariates[sample, :, positions[0]]
        subject, step = np.nonzero(~np.isnan(values))
        known, blank = values[subject, step], np.isnan(values) & panel.present[sample]
        apart = follows(subject) & (np.diff(step, prepend=0) > 1)  # blanks lie between the two
        if apart.sum() < MIN_GAPS or len(np.unique(known)) > MAX_STATES:
            continue
        if (known == np.roll(known, 1))[apart].mean() < MAX_UNCHANGED_SHARE:
            study.audit.warn(
                "blanks",
                f"Column {column.name!r} is never the same before and after a blank, so it seems "
                f"to be written only when it changes. Its blanks are read as missing, which "
                f"changes the history of {blank.any(1).mean():.0%} of the subjects.",
                "If a blank means unchanged, give blanks=unchanged; if not, blanks=missing "
                "confirms it.",
            )


MIN_NAMED_CODES = 4  # fewer values lose little by being read as a quantity
# Neighbouring values are compared only if there are many, each with a share treated of its own.
MIN_LEVELS, MIN_LEVEL_SIZE, MIN_COMPARISONS = 20, 3, 15
MAX_CHI_SQUARED = 9  # the cap keeps one true threshold from counting for many
MIN_Z = 6  # high, since every covariate is tested and the warning is serious


def _is_code(name: str, values: Array, treated: Array) -> bool:
    """Say whether a numeric column holds codes.

    Its name may show that, or neighbouring values may differ in treatment as no quantity's would.
    """
    known = ~np.isnan(values)
    levels, level, sizes = np.unique(values[known], return_inverse=True, return_counts=True)
    named_as_code = named_like("code", name) and not named_like("amount", name)
    if named_as_code and len(levels) >= MIN_NAMED_CODES:
        return True
    common = sizes >= MIN_LEVEL_SIZE
    if common.sum() < MIN_LEVELS or (levels % 1).any():
        return False
    shares = (np.bincount(level, treated[known]) / sizes)[common]
    sizes = sizes[common]
    # A two-sample test of the share treated, for each value and the next.
    pooled = ((shares * sizes)[1:] + (shares * sizes)[:-1]) / (sizes[1:] + sizes[:-1])
    variance = pooled * (1 - pooled) * (1 / sizes[1:] + 1 / sizes[:-1])
    squares = np.diff(shares)[variance > 0] ** 2 / variance[variance > 0]
    excess = (np.minimum(squares, MAX_CHI_SQUARED) - 1).sum()
    # Each square has variance 2, and sharing a value with its neighbours adds about 1.
    return bool(len(squares) >= MIN_COMPARISONS and excess > MIN_Z * np.sqrt(3 * len(squares)))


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
    """Return a note that deaths may be read as dropout, where they may be.

    Dropout is adjusted away, which makes little sense if it is death. A check always says so.
    """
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
