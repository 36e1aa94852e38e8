"""The test of `memory`, the estimates under other memories, and the warnings about it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import AMPLE_ESS, bands
from deepinc.estimation.memory.fading import accumulates, compared_columns, other_memories, spans_of
from deepinc.estimation.memory.lasting import lasting_p_value, lasting_scores
from deepinc.estimation.sampling import Sampling
from deepinc.findings import Review
from deepinc.learners.history.recent import Recent, random_parts
from deepinc.results.record import Record

MIN_STEPS_FOR_MEMORY = 15  # the advice is memory=7, which changes nothing in 14 steps


def with_memory_checked(record: Record) -> Record:
    """Return the record with the test of lasting effects, and the table of other memories."""
    grid, panel, settings = record.grid.regimes()[-1], record.panel, record.settings
    if grid.memory is None or record.fitted.other_memories is None:
        return record
    p_values = [_test_lasting_effects(record, of_rule) for of_rule in grid.each_rule()]
    p_value = np.hstack([np.where(grid.acting, p, np.nan) for p in p_values])
    p_value = np.where(np.isin(record.grid.horizons, grid.horizons)[:, None], p_value, np.nan)
    cells = replace(record.cells, lasting=np.broadcast_to(p_value, record.cells.ess.shape))

    intervals = bands(Sampling.of(panel, record.fitted.other_memories), settings.level, 1, 0)
    memories = [k / panel.parts if panel.parts > 1 else k for k in other_memories(grid)]
    keys: dict[str, Any] = {"memory": memories, **({"rule": grid.rules} if grid.rules else {})}
    keys["delta"] = grid.deltas[compared_columns(grid)]
    rows = pd.MultiIndex.from_product([*keys.values()], names=[*keys])
    columns = {
        name: getattr(intervals, name).ravel() for name in ("estimate", "conf_low", "conf_high")
    }
    return replace(record, cells=cells, other_memories=pd.DataFrame(columns, rows).reset_index())


def _test_lasting_effects(record: Record, grid: Grid) -> float:
    """Return the test's p-value for one rule, working through the subjects in chunks."""
    assert grid.memory is not None
    chunks, scores = list(random_parts(record.panel)), []
    for subjects in chunks:
        chunk, gates = record.panel.take(subjects), record.fitted.mean_gates(subjects)
        scores.append(lasting_scores(chunk, grid, gates, Recent.of(chunk, spans_of(grid.memory))))
    in_order = np.concatenate(scores)[np.argsort(np.concatenate(chunks))]
    return lasting_p_value(record.panel, in_order, record.settings.seed)


def review_memory(record: Record, review: Review) -> None:
    """Suggest `memory` where the weights have collapsed, and warn of what its test cannot show."""
    memory, panel, cells = (
        record.settings.memory,
        record.panel,
        record.asked(record.diagnostics_with_failures),
    )
    if memory is None:
        collapsed = (cells["ess"] < AMPLE_ESS) | (cells["failed"] == "mean_weight")
        late = cells["time"].isin(panel.times[MIN_STEPS_FOR_MEMORY * panel.parts - 1 :])
        late &= ~cells["delta"].isin([0, record.grid.policy.null, np.inf])
        if (collapsed & late).any() and record.settings.estimator == "efficient":
            review.warn(
                "collapsed_weights",
                "The weights collapse over this many steps.",
                "window= mends that by changing the question, since delta then acts at those steps "
                "alone. memory=7 keeps the question, but assumes that the distant past matters "
                "only through the present, and tests that.",
            )
    elif record.cells.lasting is None:
        review.warn(
            "idle_memory",
            f"memory={memory} changes nothing here, since the weights are exact for the first "
            f"{2 * memory} steps.",
        )
    elif np.isnan(record.cells.lasting).all() and record.grid.acting.any():
        review.warn(
            "untested_memory",
            "The test of lasting effects could not be run, since too few rows vary in their "
            "treatment or outcome.",
            "Nothing supports memory here, so leave it out.",
        )
    elif panel.final_only or panel.kind == "risk":
        review.warn(
            "weakly_tested_memory",
            "With an outcome that comes only once, the test of lasting effects has little power.",
            "Passing it is weak support for memory, so see whether the estimate drifts as memory "
            "grows.",
        )
    if record.cells.lasting is not None and accumulates(record.sample[1]):
        review.warn(
            "accumulating_outcome",
            "The outcome accumulates, or a terminal event fixes it for most subjects, so its "
            "regressions keep the whole history under memory. A small error in them can then add "
            "up over the steps and stay out of the interval.",
            "Confirm the result with a larger memory or a window=.",
        )
