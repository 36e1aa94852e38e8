"""The table of a result's negative controls, their joint test, and its warning."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.contrasts import contrast, on_scale
from deepinc.estimation.controls import CONTROLS_LEVEL, MIN_EVENTS, Controls, all_null
from deepinc.estimation.inference import bands
from deepinc.estimation.sampling import Sampling
from deepinc.findings import Review
from deepinc.results.record import CONTROLS, Record
from deepinc.results.reported import references

ALL_CONTROLS, HYPOTHESIS = "(all)", "null controls"


def controls_of(panel: Panel, influence: Array | None) -> Controls | None:
    """Estimate each control's risks, among those who had not had it by time zero."""
    if influence is None or influence.shape[-1] == 1:  # one column has no contrast
        return None
    assert panel.outcomes is not None
    assert panel.lengths is not None
    positions = [k for k, endpoint in enumerate(panel.endpoints) if endpoint.control]
    at_risk = panel.lengths[:, positions] > 0
    shares = np.maximum(np.average(at_risk, axis=0, weights=panel.weights), 1e-300)
    weight = (at_risk / shares)[..., None]
    mean = np.average(weight * influence, axis=0, weights=panel.weights)
    events = ((panel.outcomes[..., positions] == 1).any(1) & at_risk).sum(0)
    risks = Sampling.of(panel, mean + weight * (influence - mean))
    return Controls(
        tuple(panel.endpoints[k].name for k in positions), risks, at_risk.sum(0), events
    )


def control_table(record: Record, scale: str) -> pd.DataFrame:
    """Return each control's contrasts at the last time, and a row with the test of them all."""
    controls, grid, level = record.controls, record.grid, record.settings.level
    if controls is None:
        raise InputError("This result has no negative controls. Fit with controls=[...].")
    effects = contrast(controls.risks, references(record, record.reference), scale)
    intervals = on_scale(bands(effects, level, 1, 0), scale, "risk")
    control, column = np.nonzero(np.tile(_compared_columns(record), (len(controls.names), 1)))
    table = pd.DataFrame({"control": np.array(controls.names)[control]})
    if grid.rules:
        table["rule"] = np.array(grid.rules)[grid.rule_of_column[column]]
    table["time"], table["delta"] = record.panel.times[grid.horizons[-1]], grid.columns[column]
    for name in ("estimate", "std_error", "conf_low", "conf_high", "p_value"):
        table[name] = getattr(intervals, name)[0, control, column]
    table["at_risk"], table["events"] = controls.at_risk[control], controls.events[control]
    table["tested"] = _tested_cells(record)[0, control, column]
    p_value = record.tests.set_index("hypothesis")["p_value"][HYPOTHESIS]
    overall = {"control": ALL_CONTROLS, "time": table["time"].iloc[0], "p_value": p_value}
    overall |= {"at_risk": record.panel.n, "events": controls.events.sum(), "tested": p_value >= 0}
    return pd.concat([table, pd.DataFrame([overall])], ignore_index=True)


def _compared_columns(record: Record) -> Array:
    """Return a mask of the columns that were asked for, and are not their own reference."""
    grid = record.grid
    not_reference = references(record, record.reference) != np.arange(len(grid.columns))
    asked = not_reference & np.isin(grid.columns, record.settings.deltas)
    return asked if asked.any() else not_reference


def _tested_cells(record: Record) -> Array:
    """Return a mask, (1, controls, columns), of the contrasts that enter the test.

    The weights are the first outcome's, so its checks of them hold here too.
    """
    assert record.controls is not None
    reliable = record.failed[0, -1] == ""
    reliable |= record.failed[0, -1] == "biased"  # which the controls may well confirm
    columns = _compared_columns(record) & reliable & reliable[references(record, record.reference)]
    return ((record.controls.events >= MIN_EVENTS)[:, None] & columns)[None]


def with_controls_reviewed(record: Record) -> Record:
    """Return the record with the test of its controls, and a warning unless they pass."""
    if record.controls is None:
        return record
    settings, review = record.settings, Review([*record.review.findings], {**record.review.checks})
    differences = contrast(
        record.controls.risks, references(record, record.reference), "difference"
    )
    p_value = all_null(differences, _tested_cells(record), settings.draws, settings.seed)
    review.look_for(CONTROLS, "an effect on the negative controls")
    if p_value < CONTROLS_LEVEL:
        review.warn(
            CONTROLS,
            "The negative controls show a bias: the treatment seems to change outcomes that it "
            f"cannot (p = {p_value:.2g}). So the estimates are probably confounded too.",
            "Look for a confounder that is missing, such as frailty, and add it; or choose an "
            "active comparator. result.controls() shows which controls moved.",
            serious=True,
        )
    elif np.isnan(p_value):
        review.warn(
            "untested_controls",
            f"The controls could not be tested: none has {MIN_EVENTS} events, or no contrast is "
            "reliable at the last time.",
            "Choose commoner controls, or an earlier last horizon.",
        )
    row = pd.DataFrame({"hypothesis": [HYPOTHESIS], "p_value": [p_value]})
    return replace(record, review=review, tests=pd.concat([record.tests, row], ignore_index=True))
