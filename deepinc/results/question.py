"""Turns the settings into a `Grid` for a study, and refuses those that do not suit it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from deepinc.data import limits
from deepinc.data.columns.values import label, match_key
from deepinc.data.doses import DoseScale
from deepinc.data.names import fold
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.errors import InputError, require_choice, suggest
from deepinc.estimation.contrasts import SCALES
from deepinc.estimation.grid import Grid
from deepinc.estimation.policies.maps import Shift
from deepinc.estimation.policies.tilt import Arm
from deepinc.estimation.sensitivity import PARAMETERS
from deepinc.settings import Settings

MAX_LOG_TILT = 600  # of the ratio of two doses' powers of delta: exp overflows a little later


def make_grid(panel: Panel, settings: Settings) -> Grid:
    """Return the horizons, deltas, window and policy to estimate.

    The null delta and the reference of the contrasts are always among the columns.
    """
    if settings.horizons == "all":
        horizons = np.flatnonzero(panel.measured & panel.reported)
    elif settings.horizons == "last":
        horizons = np.array([panel.steps - 1])
    else:
        horizons = np.unique([step_of(time, panel, "horizons") for time in settings.horizons])
    if not len(horizons) or not panel.measured[horizons].all():
        raise InputError(
            f"horizons must list times at which the outcome is measured, such as {panel.times[-1]}."
        )
    window = None
    if settings.window is not None:
        first, last = (step_of(time, panel, "window") for time in settings.window)
        if first > last:
            raise InputError(
                f"window must be [first time, last time], not {list(settings.window)}."
            )
        if panel.reported[first]:  # start at the first of that step's substeps
            first -= panel.parts - 1
        window = first, last
    require_scale(settings.scale, panel)
    deltas = np.unique([*settings.deltas, settings.policy.null, settings.against])
    memory = settings.memory and settings.memory * panel.parts
    grid = Grid(horizons, deltas, window, memory, **policy_of(panel, settings))
    columns, remedy = len(horizons) * len(grid.columns), "Ask for fewer horizons or deltas."
    limits.require_within(panel.n * columns, limits.CELLS, "Subjects x horizons x deltas", remedy)
    columns *= max(1, len(panel.group_labels))
    limits.require_within(
        min(panel.n, columns) * columns, limits.CELLS // 2, "Cells of the covariance", remedy
    )
    return grid


def acts_on_certain_rows(panel: Panel, settings: Settings) -> bool:
    """Whether `only` leaves delta just rows that all have one treatment, though others differ."""
    if settings.only is None or settings.arms or panel.acts_on is not None:
        return False
    if not np.ptp(panel.level[panel.present]):
        return False
    return len(np.unique(panel.level[panel.eligible & panel.free])) < 2


def policy_of(panel: Panel, settings: Settings) -> dict[str, Any]:
    """Return the fields of a `Grid` that say what delta does."""
    if settings.arms:
        assert panel.advice is not None
        advised = np.unique(panel.advice[panel.present, 1])
        exposed = int(advised[0]) if len(advised) == 1 else None
        return {"policy": Arm(exposed=exposed), "rules": settings.rule_names}
    if settings.limits is None:
        return {"policy": settings.policy, "rules": settings.rule_names}
    low, high = (_dose_in_units(limit, panel.scale) for limit in settings.limits)
    if not low < high:
        raise InputError(f"limits must be [lowest dose, highest dose], not {[*settings.limits]}.")
    return {"policy": Shift((low, high))}


def _dose_in_units(dose: str, scale: DoseScale) -> float:
    """Return a dose, as the user wrote it, on the scale on which delta acts."""
    keys = [match_key(level) for level in scale.levels]
    if match_key(dose) in keys:
        return keys.index(match_key(dose))
    with suppress(ValueError):
        if not scale.levels:
            return float(dose) / scale.unit
    hint = suggest(dose, scale.levels) if scale.levels else "Give numbers, as the column has them."
    raise InputError(f"limits names {dose!r}, which is no dose. {hint}")


def require_compatible(study: Study, settings: Settings) -> None:
    """Refuse the settings that have no meaning for this study."""
    columns = [name for name, _, _ in study.audit.columns]
    for name in settings.labels or ():
        if fold(name) not in map(fold, columns):
            raise InputError(
                f"labels names {name!r}, which is no column of this study. {suggest(name, columns)}"
            )
    kinds = {endpoint.kind for endpoint in study.panel.endpoints if not endpoint.control}
    has_binary_outcome = (kinds or {study.panel.kind}) != {"continuous"}
    for parameter in PARAMETERS:
        if has_binary_outcome and abs(getattr(settings, parameter)) > 1:
            raise InputError(
                f"For a 0/1 outcome, {parameter} is a difference in probability, from -1 to 1. For "
                "five percentage points, give 0.05."
            )
    _require_intervention(study.panel, settings)
    if study.panel.modifier is not None and settings.chosen_estimator.bootstrapped:
        raise InputError(
            f"estimator={settings.estimator} gives no curve along {settings.by!r}. Use the default "
            "estimator, or cut that column into groups."
        )
    if study.panel.strata is not None and settings.chosen_estimator.bootstrapped:
        raise InputError(
            f"The bootstrap of estimator={settings.estimator} does not know strata. Use the "
            "default estimator, or leave strata out."
        )


def _require_intervention(panel: Panel, settings: Settings) -> None:
    """Refuse an intervention that does not suit this kind of treatment."""
    scale, kind, deltas = panel.scale, settings.intervention, [*settings.deltas, settings.against]
    if not scale.ordered and not settings.rules:
        raise InputError(
            "levels have no order, so delta needs a direction. Name the levels to compare, as in "
            f"arms=[{scale.name(-2)},{scale.name(-1)}], or list ordered levels in doses=. Name a "
            "rule in toward= for anything else."
        )
    if settings.confounding and policy_of(panel, settings)["policy"].exposure(scale) is None:
        raise InputError(
            "confounding compares higher doses with lower ones, and levels have no order. Name "
            "the levels to compare as arms, or leave it out; dropout works."
        )
    if kind == "risk" and panel.doses:
        raise InputError(
            "intervention=risk needs a yes or no. Cut the dose in two with treated=, or use "
            "intervention=shift."
        )
    if kind == "shift" and not panel.doses:
        raise InputError(
            "intervention=shift needs three or more doses, in doses= or dose_unit=. For a yes or "
            "no, use intervention=risk."
        )
    if kind == "shift" and scale.levels and not all(delta.is_integer() for delta in deltas):
        raise InputError("The doses are levels, so each shift must be a whole number of them.")
    if kind != "odds" and panel.parts > 1:
        raise InputError(
            f"This run's steps were divided in {panel.parts}, and intervention={kind} would act "
            "again at each part. Fit it afresh with that intervention."
        )
    if panel.doses is not None:
        _require_dose_question(scale, settings)


def _require_dose_question(scale: DoseScale, settings: Settings) -> None:
    """Refuse an estimator or deltas that have no meaning for doses."""
    deltas = np.array([*settings.deltas, settings.against])
    if not settings.chosen_estimator.models:
        raise InputError(
            f"estimator={settings.estimator} compares the never and the always treated, which has "
            "no meaning for doses. Use the default estimator, or cut the dose in two with treated=."
        )
    if settings.rules or settings.intervention != "odds":
        return
    if not scale.levels and (np.isinf(deltas).any() or (0 in deltas and not scale.has_atom)):
        raise InputError(
            "With dose_unit, delta = inf has no meaning, nor has delta = 0 unless many take the "
            "lowest dose: each would give everyone the most extreme dose seen. Use other deltas."
        )
    finite = deltas[(deltas > 0) & np.isfinite(deltas)]
    if np.abs(np.log(finite)).max(initial=0) * np.ptp(scale.amounts) > MAX_LOG_TILT:
        raise InputError(
            f"The doses span {np.ptp(scale.amounts):,.0f} units, and delta acts on each, which is "
            f"far too strong. Give a dose_unit near their standard deviation, "
            f"{scale.spread * scale.unit:.2g}, or deltas nearer 1."
        )


def require_scale(scale: str, panel: Panel) -> None:
    """Refuse a scale of contrasts that does not suit this kind of outcome."""
    require_choice("scale", scale, SCALES)
    if scale == "odds_ratio" and panel.kind == "continuous":
        raise InputError(
            "scale=odds_ratio needs a 0/1 outcome. Use scale=difference or scale=ratio."
        )
    if scale == "hazard_ratio" and panel.kind != "risk":
        raise InputError(
            "scale=hazard_ratio needs an outcome that is an event. Declare it with event=, or use "
            "scale=difference or scale=ratio."
        )


def step_of(time: object, panel: Panel, option: str) -> int:
    """Return the step that has this time. `option` names the setting, for the error."""
    texts = [label(t) for t in panel.times]
    keys = [match_key(text) for text in texts]
    key = match_key(label(time))
    key = key if key in keys else match_key(label(time).removesuffix("d"))  # 360d for day 360
    if key not in keys:
        raise InputError(
            f"{option} names {time!r}, which is not a time in the table. "
            f"{suggest(str(time), texts[panel.parts - 1 :: panel.parts])}"
        )
    return keys.index(key)
