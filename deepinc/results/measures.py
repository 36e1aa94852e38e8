"""Other measures of an effect: hazard ratios, E-values and numbers needed to treat."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.results.record import Record
from deepinc.results.reported import Reported, references
from deepinc.results.tables import cell_table


def e_value(ratio: Array) -> Array:
    """Return the E-value of a risk ratio (VanderWeele and Ding, 2017).

    It is the least risk ratio that a hidden confounder needs, with both the treatment and the
    outcome, to explain this one away.
    """
    ratio = np.maximum(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


def measure_table(record: Record) -> pd.DataFrame:
    """Return each contrast on every scale that suits the outcome. What has no meaning is NaN."""
    if record.panel.kind == "continuous":
        raise InputError("These measures need an outcome that is an event, or 0/1. Use contrast().")
    settings, grid = record.settings, record.grid
    scales = {"difference": "risk_difference", "ratio": "risk_ratio"}
    if record.panel.kind == "risk":
        scales["hazard_ratio"] = "hazard_ratio"
    table = record.contrasts.filter(["group", "rule", "time", "delta"])
    reported, against = Reported.of(record, record.estimates), references(record, record.reference)
    for scale, name in scales.items():
        rows = cell_table(record, reported.compared(against, scale).pointwise(scale))
        limits = {name: "estimate", f"{name}_low": "conf_low", f"{name}_high": "conf_high"}
        table = table.assign(**{column: rows[source] for column, source in limits.items()})

    # The E-value and the number needed to treat compare one static regime with another. A change
    # in the odds alters the treatment of only a few, so there neither has a meaning.
    static = np.ones(len(table), bool)
    if record.reference is not None:
        strict = grid.policy.strict(np.append(table["delta"], settings.against))
        static = strict[:-1] & strict[-1]
    ratio, low, high = (table[f"risk_ratio{end}"].where(static) for end in ("", "_low", "_high"))
    table["e_value"] = e_value(ratio)
    table["e_value_interval"] = e_value(np.clip(1, low, high))
    for end in ("", "_low", "_high"):
        prevented = -table[f"risk_difference{end}"].where(static)
        table[f"nnt{end}"] = 1 / prevented.where(prevented != 0)
    table["reliable"] = record.contrasts["reliable"]
    return record.shown(table[table["delta"] != record.reference])
