"""From cross-fitted influence values to the tables that users read."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.estimation.contrasts import between_groups, constrained, contrast, on_scale
from deepinc.estimation.inference import Bands, bands
from deepinc.estimation.reliability import reasons
from deepinc.estimation.sampling import Sampling
from deepinc.results.record import Record

EVERYONE = "(all)"
_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")


def tabulated(record: Record, why: Array | None = None) -> Record:
    """The record with its estimates, contrasts, diagnostics and tests.

    `why` gives the reason against each cell, where its weights alone do not.
    """
    why, settings = reasons(record.weights) if why is None else why, record.settings
    # A cell that is not reliable must not pull on one that is.
    precision = record.weights.ess * np.where(why == "", 1, 1e-3)
    raw = [_bands(record, part, record.weights.sizes[groups]) for groups, part in record.samplings]
    shown = [
        constrained(part, record.panel.kind, precision[groups])
        for part, (groups, _) in zip(raw, record.samplings, strict=True)
    ]
    flags = {"ess": record.weights.ess, "reliable": why == ""}
    estimates = _frame(record, _stacked(shown) | flags)
    contrasts, tests = contrast_table(record, estimates, settings.against, settings.scale)
    tests["flat curve"] = raw[0].all_flat(why[:1] == "")
    if record.weights.lasting is not None:
        tests["no lasting effects"] = np.fmin.reduce(record.weights.lasting, axis=None)
    return replace(
        record,
        estimates=estimates,
        contrasts=contrasts,
        diagnostics=_frame(
            record, record.weights.by_name() | {"reliable": why == "", "reason": why}
        ),
        tests=pd.DataFrame({"hypothesis": list(tests), "p_value": list(tests.values())}),
    )


def contrast_table(
    record: Record, estimates: pd.DataFrame, against: float, scale: str
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The contrasts of the reported `estimates`, and the p-values of the tests on them."""
    if against not in record.grid.deltas:
        raise InputError(
            f"This result has no delta {against:g} to compare against. Add it with "
            f"result.estimate(against={against:g})."
        )
    position = int(np.searchsorted(record.grid.deltas, against))
    shown, reliable = (
        estimates[name].to_numpy(kind).reshape(record.weights.ess.shape)
        for name, kind in (("estimate", float), ("reliable", bool))
    )
    effects = [
        contrast(replace(sampling, estimate=shown[groups]), position, scale)
        for groups, sampling in record.samplings
    ]
    defined = ~np.isnan(np.concatenate([effect.estimate for effect in effects]))
    reliable = reliable & reliable[..., [position]] & defined
    sizes = np.fmin(record.weights.sizes, record.weights.sizes[..., [position]])
    found = [
        _bands(record, e, sizes[g]) for e, g in zip(effects, record.banded_groups, strict=True)
    ]
    tests = {"no effect": found[0].all_zero(reliable[:1])}
    if len(effects) > 1:
        gaps = _bands(record, between_groups(effects[1], reliable[1:]), sizes[1:])
        tests["equal effects in subgroups"] = gaps.all_zero(reliable[1:])
    columns = _stacked([on_scale(part, scale, record.panel.kind) for part in found])
    columns |= {"ess": record.weights.ess, "reliable": reliable}
    return _frame(record, columns | {"p_value": np.concatenate([b.p_value for b in found])}), tests


def _bands(record: Record, sampling: Sampling, sizes: Array) -> Bands:
    settings = record.settings
    return bands(sampling, settings.level, settings.draws, settings.seed, sizes)


def _frame(record: Record, columns: dict[str, Array]) -> pd.DataFrame:
    groups = [EVERYONE, *record.panel.group_labels]
    group, horizon, delta = np.indices(record.weights.ess.shape).reshape(3, -1)
    keys = {
        "time": [record.panel.times[t] for t in record.grid.horizons[horizon]],
        "delta": record.grid.deltas[delta],
    }
    labels = {"group": [groups[g] for g in group]} if len(groups) > 1 else {}
    return pd.DataFrame(labels | keys | {name: v.ravel() for name, v in columns.items()})


def _stacked(parts: list[Bands]) -> dict[str, Array]:
    return {name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS}
