"""Questions the named columns: their codes, their blanks, and what they leave out."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.layout import Layout
from deepinc.data.names import named_like
from deepinc.data.study import Study
from deepinc.data.timeline import Columns, follows

_DEATH = re.compile(r"(?i)death|(?<![a-z])(dead(?!l)|died)|deceased|mortal|alive|vital.?stat")
_MISSING = 0.2  # the share of a confounder's values whose lack is said
_MOST_SUBJECTS, _MOST_PATHS = 20_000, 200_000
_SENTINEL = re.compile(r"-?(9*[5-9]|7{2,}|8{2,}|6{3,})(\.9+)?|-[1-4]|-1{2,}|-10{2,}")
_MEASURE_VALUES = 30  # distinct ones, from which a column is a measure and no scale or count
_FAR_FROM_ZERO = 3.0  # standard deviations, at which a measure could hardly be 0
# Two groups are two units if their logarithms lie this many times their summed spreads apart (one
# normal group that is cut in two gives 1.3), and they differ as much as pounds and kilograms.
_APART, _LEAST_UNIT_RATIO = 2.4, 2.1
_TAIL = 12  # distinct values, at each end, among which codes are sought


def review_columns(columns: Columns, study: Study, checking: bool) -> None:
    single, audit, panel = columns.single, study.audit, study.panel
    history = columns.covariates + columns.baseline
    suspects = [single[r] for r in ("treatment", "outcome", "stop", "weights") if r in single]
    suspects += [c for c in history if c.name not in columns.categorical]
    others = [c for r, c in single.items() if r.startswith(("time", "start", "cluster", "strata"))]
    others += [c for c in history if c.name in columns.categorical]
    _question_sentinels(suspects, others, columns.layout, audit)
    for column in (c for c in (single["outcome"], *history) if c in suspects and c.all_numbers):
        _question_second_cluster(column, columns, audit)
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


def _question_second_cluster(column: Column, columns: Columns, audit: Audit) -> None:
    """Warn of a heap at 0 below a measure, or of values that seem to be in two units."""
    audit.look_for("zero_heap", "a heap at 0 that stands for no result")
    audit.look_for("two_units", "a measure that is in two units")
    values = column.numbers()[:: 1 + len(column.cells) // _MOST_PATHS]
    zeros, rest = (values == 0).sum(), np.sort(values[values > 0])
    if len(np.unique(rest)) < _MEASURE_VALUES or (values < 0).mean() > 0.01:
        return
    serious = column is columns.single["outcome"]
    if zeros >= max(5, len(rest) / 200) and rest.mean() > _FAR_FROM_ZERO * rest.std():
        audit.warn(
            "zero_heap",
            f"Column {column.name!r} is 0 in {zeros / (zeros + len(rest)):.1%} of its values, far "
            f"below the rest, which average {rest.mean():.4g}.",
            f"If 0 means no result, add '{column.name}=0' to missing=.",
            serious=serious,
        )
    if (split := _two_clusters(np.log(rest))) is not None:
        remedy = "If they are in two units, convert one of them."
        if columns.layout.has_records:
            remedy = (
                "If they are in two units, name that column as their table's unit, and give their "
                "definition the factor, as in convert: ['mg/dL * 0.02586']."
            )
        audit.warn(
            "two_units",
            f"The values of {column.name!r} fall into two groups: {split / len(rest):.0%} around "
            f"{np.median(rest[:split]):.3g}, and the rest around {np.median(rest[split:]):.3g}.",
            remedy,
            serious=serious,
        )


def _two_clusters(logs: Array) -> int | None:
    """Where these sorted values split into two groups that lie well apart, if they do."""
    sizes = np.arange(1, len(logs))
    sums = np.cumsum(logs - logs.mean())[:-1]
    split = int(np.argmax(sums**2 / sizes / sizes[::-1])) + 1  # the most variance between them
    low, high = logs[:split], logs[split:]
    if min(len(low), len(high)) < max(20, 0.02 * len(logs)):
        return None
    varied = min(len(np.unique(low)), len(np.unique(high))) >= _MEASURE_VALUES / 3
    gap = high.mean() - low.mean()
    apart = gap > max(np.log(_LEAST_UNIT_RATIO), _APART * (low.std() + high.std()))
    return split if varied and apart else None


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
        if apart.sum() < _MEASURE_VALUES or len(np.unique(known)) > _MEASURE_VALUES / 3:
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


def _question_sentinels(
    suspects: Sequence[Column], others: Sequence[Column], layout: Layout, audit: Audit
) -> None:
    """Warn of codes such as -99, which stand for a missing value and would be read as a number.

    `others` are not searched, but missing= would blank their values too.
    """
    numbers = {c.name: c.numbers() for c in (*suspects, *others) if c.all_numbers}
    found = {c.name: _sentinels(numbers[c.name]) for c in suspects if c.name in numbers}
    audit.look_for("sentinel", "codes such as -99 that stand for a missing value")
    for name, codes in found.items():
        if not codes:
            continue
        listed, cells = ",".join(f"{code:.12g}" for code in codes), np.isin(numbers[name], codes)
        rest = numbers[name][~cells & ~np.isnan(numbers[name])]
        real = [
            other
            for other, values in numbers.items()
            if np.isin(values, [code for code in codes if code not in found.get(other, ())]).any()
        ]
        remedy = f"add {listed} to missing=" if layout.missing else f"give missing=[{listed}]"
        if real:
            own = ", ".join(f"'{name}={code:.12g}'" for code in codes)
            remedy = f"add {own} to missing=, since {real[0]!r} has such values that are real"
        audit.warn(
            "sentinel",
            f"Column {name!r} holds {listed.replace(',', ' and ')} in {cells.sum():,} row(s), far "
            f"outside the rest ({rest.min():.4g} to {rest.max():.4g}).",
            f"If that means no value, {remedy}.",
            serious=True,
        )


def _sentinels(numbers: Array) -> list[float]:
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)

    def run(ends: Array) -> int:
        """How many values in a row look like codes, counting from one end."""
        alike = [bool(_SENTINEL.fullmatch(f"{value:.7g}")) for value in ends[:_TAIL]]
        return [*alike, False].index(False)

    found: list[float] = []
    lows, highs = run(values), run(values[::-1])
    for side, most, other in ((1, lows, highs), (-1, highs, lows)):
        ordered, times = values[::side], counts[::side]
        for size in range(min(most, len(values) - 2), 0, -1):
            # A code at the other end must not stretch the range of the rest.
            rest = (
                ordered[size : len(values) - other]
                if len(values) - other - size > 1
                else ordered[size:]
            )
            if _apart(ordered[size - 1], times[:size].sum(), rest):
                found += ordered[:size].tolist()
                break
    return sorted(found)


def _apart(code: float, count: int, rest: Array) -> bool:
    """`rest` starts with the value that is nearest to the code."""
    gap, span = abs(rest[0] - code), np.ptp(rest)
    spacing = np.abs(np.diff(rest[:_TAIL])).max()
    if gap > max(span / 2, 3 * spacing) and (abs(code) > 9 or count >= 3):
        return True
    if code < 0 <= rest.min():  # the only negative value; -1, 0, 1 is a scale
        return count >= 2 and (code < -1 or len(rest) > 5)
    return count >= 3 and abs(code) > 9 and gap > max(span / 10, 5 * spacing)
