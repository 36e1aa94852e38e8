"""Combines the fits of multiply imputed tables, by Rubin's rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.columns.cells import label, match_key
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

_FREE = ("seed", "labels")  # settings in which the fits may differ
# Those about the table. The covariates are compared apart, in any order.
_FREE_READING = (
    *("id", "sheet", "encoding", "decimal", "date_format", "missing"),
    *("covariates", "baseline", "categorical", "records"),
)


def pooled(records: Sequence[Record]) -> Record:
    """A cell is reliable only if it is so in every fit."""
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
        each = [record.controls.risks for record in records if record.controls]
        controls = replace(controls, risks=Sampling.pooled(each))
    return with_controls_reviewed(replace(first, further=tuple(further), controls=controls))


def _pooled_outcome(records: Sequence[Record]) -> Record:
    first = records[0]
    failures: dict[str, Array] = {}
    for record in records:
        for key, mask in record.failures.items():
            failures[key] = mask | failures.get(key, False)
    biases = [finding for record in records for finding in record.review.found(BIASED)]
    cells = Diagnostics.mean([record.cells for record in records])
    if cells.lasting is not None:
        cells = replace(cells, lasting=np.min([r.cells.lasting for r in records], axis=0))  # type: ignore[arg-type]
    parts = zip(*(record.samplings for record in records), strict=True)
    record = replace(
        first,
        origin=replace(first.origin, truth=None, release=__version__),
        cells=cells,
        review=Review(biases[:1]),
        other_memories=None,
        pooled=tuple(Sampling.pooled([sampling for _, sampling in part]) for part in parts),
    )
    record = replace(judged(record), failures=failures)
    _review_copies(records, record.review)
    return reviewed(tabulated(record))


def _differences(first: Record, other: Record) -> list[str]:
    ours, theirs = first.settings.record(), other.settings.record()
    found = [name for name in ours if ours[name] != theirs[name] and name not in _FREE]
    one, two = first.origin.layout, other.origin.layout
    found += [
        name
        for name, value in vars(one).items()
        if name not in _FREE_READING and _spelled(value) != _spelled(getattr(two, name))
    ]
    same = {
        "the covariates": {*one.covariates, *one.baseline} == {*two.covariates, *two.baseline},
        "the times": first.panel.times == other.panel.times
        and np.array_equal(first.grid.horizons, other.grid.horizons),
        "the subgroups": first.panel.group_labels == other.panel.group_labels,
        "the kind of outcome": first.panel.kind == other.panel.kind,
        # Without an id they are row numbers, which differ between the parts of a stack.
        "the subjects": abs(first.panel.n - other.panel.n) <= 0.1 * first.panel.n
        and (one.id is None or np.isin(first.panel.ids, other.panel.ids).mean() >= 0.9),
    }
    return found + [name for name, holds in same.items() if not holds]


def _spelled(value: object) -> list[str]:
    """The command line gives as text what Python gives as numbers."""
    return [match_key(label(item)) for item in (value if isinstance(value, tuple) else [value])]


def _review_copies(records: Sequence[Record], review: Review) -> None:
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
