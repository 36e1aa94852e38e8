"""The main job in order: table, panel, cross-fitting, result."""

from __future__ import annotations

from dataclasses import replace

from deepinc.data.build import read_study
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.study import Study
from deepinc.errors import InputError
from deepinc.estimation.diagnostics import Diagnostics, diagnose, diagnose_subsets
from deepinc.estimation.estimators import followers
from deepinc.estimation.grid import Grid
from deepinc.learners.protocol import State
from deepinc.pipeline.crossfit import CrossFit, cross_fit
from deepinc.pipeline.design import make_grid, make_splits, members, weight_cap
from deepinc.pipeline.fold import Store, make_learner
from deepinc.pipeline.tables import Tables
from deepinc.result import Origin, Result
from deepinc.settings import Settings


def prepare(table: Table, layout: Layout, settings: Settings) -> Study:
    """Everything that can be refused is refused here, before any training."""
    study = read_study(table, layout, settings.by, settings.only)
    if settings.estimator == "finishers":
        study = _finishers(study)
    make_grid(study.panel, settings)
    if not isinstance(settings.learner, str):
        make_learner(settings)
    make_splits(study.panel, replace(settings, resamples=10))
    return study


def _finishers(study: Study) -> Study:
    finished = study.panel.observed[:, -1]
    if not finished.any():
        raise InputError(
            "Nobody finished the study, so estimator=finishers has no subjects. Use the default."
        )
    what = "did not finish and are left out"
    study.audit.set_aside(~finished, study.panel.ids, what, "estimator=efficient keeps them.")
    study.audit.cut = [0] * study.panel.steps
    return Study(study.panel.take(finished), study.audit)


def analyse(
    study: Study,
    settings: Settings,
    origin: Origin,
    jobs: int,
    store: Store,
    states: dict[str, State],
) -> Result:
    panel = study.panel
    grid = make_grid(panel, settings)
    fitted = cross_fit(panel, grid, settings, jobs, store, states)
    tables = Tables(panel, grid, settings, fitted, _diagnose(study, grid, settings, fitted))
    return Result(study, settings, origin, tables, tables.report())


def _diagnose(study: Study, grid: Grid, settings: Settings, fitted: CrossFit) -> Diagnostics:
    panel, floor = study.panel, settings.floor
    if settings.estimator == "complete_case":
        return diagnose_subsets(panel, grid, followers(panel, grid))
    groups, cap = members(panel), weight_cap(panel, settings)
    return Diagnostics.mean(
        [
            diagnose(panel, grid, g.prepared(panel, floor), groups, cap, floor)
            for g in fitted.gates()
        ]
    )
