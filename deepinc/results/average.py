"""Summarises each curve as its mean over time or, for an event, the restricted mean time lost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.estimation.contrasts import on_scale
from deepinc.results.record import Record
from deepinc.results.reported import Reported, references, stacked


def average_table(record: Record, against: float | None, scale: str) -> pd.DataFrame:
    """Return a row for each curve, with its summary and the contrast of that with `against`."""
    weights, reported = _time_weights(record), Reported.of(record, record.estimates)
    means = reported.map(
        lambda sampling: replace(
            sampling, estimate=weights @ sampling.estimate, root=weights @ sampling.root
        )
    )
    # Early times may have few events: only the last must have enough.
    other_failures = np.any(
        [values for key, values in record.failures.items() if key != "events"], axis=0
    )
    only_few_events = (record.failed == "events") & ~other_failures
    reliable = ((record.failed == "") | only_few_events).all(1, keepdims=True) & reported.reliable[
        :, -1:
    ]
    sizes = np.fmin(record.cells.ess.min(1, keepdims=True), reported.sizes[:, -1:])
    curves = replace(means, reliable=reliable, sizes=sizes)
    effects = curves.compared(references(record, against), scale)
    intervals = effects.bands()
    contrasts = stacked([on_scale(sampling, scale, "continuous") for sampling in intervals])
    contrasts |= {
        "p_value": np.concatenate([interval.p_value for interval in intervals]),
        "reliable": effects.reliable,
    }

    last = record.estimates[record.estimates["time"] == record.estimates["time"].iloc[-1]]
    measure = "restricted mean time lost" if record.panel.kind == "risk" else "mean over time"
    columns = stacked(curves.bands()) | {"reliable": reliable}
    columns |= {
        f"contrast_{name}".removesuffix("_estimate"): values for name, values in contrasts.items()
    }
    table = last.filter(["group", "rule", "time", "delta"]).assign(measure=measure)
    return record.labelled(
        table.assign(**{name: values.ravel() for name, values in columns.items()})
    )


def _time_weights(record: Record) -> Array:
    """Return each horizon's weight in the summary, (1, H). Times that are labels count alike."""
    panel, horizons = record.panel, record.grid.horizons
    steps = np.flatnonzero((panel.measured & panel.reported)[: horizons[-1] + 1])
    if panel.final_only:
        raise InputError(
            "The outcome is recorded only once, so it has no mean over time. Use tidy()."
        )
    if not np.isin(steps, horizons).all():
        raise InputError(
            "average() needs every time up to the last. Ask for them first, as in "
            "result.estimate(horizons='all').average()."
        )
    labels = panel.reported_times
    numeric = not any(isinstance(time, str) for time in labels) and [*labels] == sorted(labels)
    times = np.array(labels, float) if numeric else np.arange(1.0, len(labels) + 1)
    # A spell's step ends at its label, and a visit's begins at its own.
    spells = record.origin.layout.stop or record.origin.layout.has_records
    lengths = np.diff(times, prepend=0) if spells else np.diff(times)
    lengths = np.append(lengths, lengths[-1] if len(lengths) else 1)[: len(steps)]
    if panel.kind == "risk":  # an event falls in the middle of its step, on average
        weights = (lengths + np.append(lengths[1:], 0)) / 2
    else:
        weights = lengths / lengths.sum()
    return (weights @ (steps[:, None] == horizons))[None]
