"""Combines the fits of multiply imputed tables, by Rubin's rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.columns.values import label, match_key
from deepinc.errors import InputError
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.reliability import BIASED
from deepinc.estimation.sampling import Sampling
from deepinc.findings import Review
from deepinc.results.controls import with_controls_reviewed
from deepinc.results.record import Record
from deepinc.results.review import judged, reviewed
from deepinc.results.tables import tabulated
from deepinc.version import __version__

# The settings in which the fits may differ. The covariates are compared apart, in any order.
_FREE_SETTINGS = ("seed", "labels")
_FREE_LAYOUT = (
    *("id", "sheet", "encoding", "decimal", "date_format", "missing"),
    *("covariates", "baseline", "categorical", "records"),
)
# Imputations may set aside a few different subjects. Past these shares they are other tables.
MAX_SIZE_DIFFERENCE = 0.1
MIN_SHARED_IDS = 0.9


def pooled(records: Sequence[Record]) -> Record:
    """Return one record for the fits of several imputed tables.

    A cell is reliable only if it is so in every fit.
    """
    if len(records) < 2:
        raise InputError("Pooling needs the fits of two or more imputed tables. Give them all.")
    first = records[0]
    for number, record in enumerate(records, 1):
        record.require_single("Pooling")
        if differences := _differences(first, record):
            raise InputError(
                f"Fit {number} differs from the first in {', '.join(differences)}. Pool only fits "
                "that ask the same question of imputations of one table."
            )
    first, *further = map(_pooled_outcome, zip(*(r.each_outcome for r in records), strict=True))
    controls = first.controls
    if controls is not None:
        risks = [record.controls.risks for record in records if record.controls]
        controls = replace(controls, risks=Sampling.pooled(risks))
    return with_controls_reviewed(replace(first, further=tuple(further), controls=controls))


def _pooled_outcome(records: Sequence[Record]) -> Record:
    """Pool the records of one outcome."""
    first = records[0]
    failures: dict[str, Array] = {}
    for record in records:
        for key, mask in record.failures.items():
            failures[key] = mask | failures.get(key, False)
    biases = [finding for record in records for finding in record.review.found(BIASED)]
    cells = Diagnostics.mean([record.cells for record in records])
    if cells.lasting is not None:
        cells = replace(cells, lasting=np.min([r.cells.lasting for r in records], axis=0))  # type: ignore[arg-type]
    by_band = zip(*(record.samplings for record in records), strict=True)
    record = replace(
        first,
        origin=replace(first.origin, truth=None, release=__version__),
        cells=cells,
        review=Review(biases[:1]),
        other_memories=None,
        pooled=tuple(
            Sampling.pooled([sampling for _, sampling in imputations]) for imputations in by_band
        ),
    )
    record = replace(judged(record), failures=failures)
    _review_duplicates(records, record.review)
    return reviewed(tabulated(record))


def _differences(first: Record, other: Record) -> list[str]:
    """Name whatever differs between two fits that should not, for them to be pooled."""
    settings, other_settings = first.settings.record(), other.settings.record()
    differences = [
        name
        for name, value in settings.items()
        if value != other_settings[name] and name not in _FREE_SETTINGS
    ]
    layout, other_layout = first.origin.layout, other.origin.layout
    differences += [
        name
        for name, value in vars(layout).items()
        if name not in _FREE_LAYOUT and _as_text(value) != _as_text(getattr(other_layout, name))
    ]
    if {*layout.covariates, *layout.baseline} != {*other_layout.covariates, *other_layout.baseline}:
        differences.append("the covariates")
    same_horizons = np.array_equal(first.grid.horizons, other.grid.horizons)
    if first.panel.times != other.panel.times or not same_horizons:
        differences.append("the times")
    if first.panel.group_labels != other.panel.group_labels:
        differences.append("the subgroups")
    if first.panel.kind != other.panel.kind:
        differences.append("the kind of outcome")
    if not _same_subjects(first, other):
        differences.append("the subjects")
    return differences


def _same_subjects(first: Record, other: Record) -> bool:
    if abs(first.panel.n - other.panel.n) > MAX_SIZE_DIFFERENCE * first.panel.n:
        return False
    if first.origin.layout.id is None:  # ids are row numbers, which differ within a stacked table
        return True
    return bool(np.isin(first.panel.ids, other.panel.ids).mean() >= MIN_SHARED_IDS)


def _as_text(value: object) -> list[str]:
    """Return a setting as text, since the command line gives so what Python gives as numbers."""
    return [match_key(label(item)) for item in (value if isinstance(value, tuple) else [value])]


def _review_duplicates(records: Sequence[Record], review: Review) -> None:
    """Warn if two of the imputed tables are the same in the columns used."""
    tables = {
        hash(b"".join(v.tobytes() for k, v in record.panel.arrays().items() if k != "ids"))
        for record in records
    }
    review.look_for("repeated_imputation", "an imputed table that is given twice")
    if len(tables) < len(records):
        review.warn(
            "repeated_imputation",
            f"Only {len(tables)} of the {len(records)} pooled tables differ in the columns used, "
            "so the intervals may miss the uncertainty of imputation.",
            "Give each imputation once.",
        )
