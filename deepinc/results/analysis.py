"""Runs an analysis: prepares a study from a table, fits it, and asks new questions of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from deepinc.crossfit.folds import draw_folds
from deepinc.crossfit.job import Store
from deepinc.crossfit.run import CrossFit, cross_fit
from deepinc.data.audit import UNFINISHED, Audit, Stage
from deepinc.data.build import read_for_pretraining, read_study
from deepinc.data.definitions import refuse_concepts
from deepinc.data.io.tables import Table
from deepinc.data.layout import LISTS, Layout, names_in
from deepinc.data.review.entry import review_prevalent_use
from deepinc.data.rules.study import with_arm_levels, with_columns, with_rules
from deepinc.data.shapes.records.omop import as_records, is_omop
from deepinc.data.study import Study
from deepinc.errors import InputError, suggest
from deepinc.estimation.policies.maps import Map
from deepinc.estimation.reliability import MIN_OBSERVED
from deepinc.learners.protocol import State
from deepinc.results.bias import with_bias_estimated
from deepinc.results.controls import controls_of, with_controls_reviewed
from deepinc.results.memory import with_memory_checked
from deepinc.results.question import make_grid, require_compatible
from deepinc.results.record import Origin, Record
from deepinc.results.review import judged, reviewed
from deepinc.results.review.question import review_question
from deepinc.results.scores import head_scores
from deepinc.results.subjects import with_encoder
from deepinc.results.tables import tabulated
from deepinc.settings import Settings
from deepinc.version import __version__

# The settings that `reanalyse` can change.
_NEED_NO_PREDICTIONS = ("confounding", "dropout", "labels")
_NEED_NO_TRAINING = (
    *("deltas", "horizons", "level", "draws", "against", "scale", "cap", "floor", "memory"),
    *("toward", "arms", "only", "intervention", "limits"),
    *_NEED_NO_PREDICTIONS,
)


def prepare(table: Table, layout: Layout, settings: Settings, previewed: bool = False) -> Study:
    """Read a table into a study that is ready to fit.

    Everything that can be refused is refused here, before any training.
    """
    audit = Audit()
    only = None if settings.only is None else str(settings.only)
    table, layout = _open_omop(table, layout, settings, audit)
    if settings.arms:
        layout = with_arm_levels(table, layout)
    layout, marks = with_columns(table, layout, names_in(settings.by), settings.rules, only)
    keeps_steps = settings.intervention != "odds"  # the others would act again at each substep
    study = read_study(table, layout, settings.by, marks, previewed, keeps_steps, audit)
    study = with_rules(
        study, settings.rules, None if marks else only, _is_modified_policy(settings)
    )
    if study.panel.outcomes is not None and not settings.chosen_estimator.has_sensitivity:
        raise InputError(
            f"estimator={settings.estimator} takes one outcome. Use the default estimator, or fit "
            "each outcome alone."
        )
    study = _keep_estimators_subjects(study, settings)
    require_compatible(study, settings)
    grids = [make_grid(outcome.panel, settings) for outcome in study.each_outcome()]
    if grids[0].shifted(study.panel)[:, 0].any():
        review_prevalent_use(study)
    _review_first_fold(study, settings)
    return _with_pretraining_subjects(study, table, layout) if settings.pretrain else study


def _keep_estimators_subjects(study: Study, settings: Settings) -> Study:
    """Leave out those who did not finish, if the estimator does, and note that in the audit."""
    kept = settings.chosen_estimator.subjects(study.panel)
    if kept.all():
        return study
    panel, audit = study.panel, study.audit
    what = "did not finish and are left out"
    audit.set_aside(UNFINISHED, ~kept, panel.ids, what, "estimator=efficient keeps them.")
    audit.cut = [0] * panel.steps
    audit.flow.append(Stage("of whom finished", int(kept.sum()), int(panel.recorded[kept].sum())))
    return replace(study, panel=panel.take(kept))


def _review_first_fold(study: Study, settings: Settings) -> None:
    """Refuse a study too small for its folds, and let the learner check one's training set."""
    try:
        first = next(iter(draw_folds(study.panel, replace(settings, resamples=10))))
    except InputError as error:  # too few are left, perhaps because others were set aside
        causes = [stage.warning for stage in study.audit.flow if stage.warning and stage.subjects]
        raise InputError(" ".join([str(error), *(cause.message for cause in causes)])) from None
    learner = settings.chosen_learner()
    task = first.task(study.panel, None, learner.most_subjects(study.panel))
    learner.review(task.train, study.audit)


def _with_pretraining_subjects(study: Study, table: Table, layout: Layout) -> Study:
    """Add the people whom the study's criteria leave out, for an encoder to be pretrained on."""
    if not layout.has_criteria:
        raise InputError(
            "pretrain=true learns from those whom entry, lookback or exclude leave out of dated "
            "tables, and this study has no such criteria. Run pretrain on a table of other people, "
            "and give its folder as network.init."
        )
    others = read_for_pretraining(table, layout, study.panel.parts)
    study.audit.notes.append(f"An encoder is pretrained on {others.panel.n:,} other subjects.")
    return replace(study, others=others)


def _open_omop(
    table: Table, layout: Layout, settings: Settings, audit: Audit
) -> tuple[Table, Layout]:
    """Turn an OMOP folder into a main table with its records. Leave any other table as it is."""
    if not is_omop(table):
        refuse_concepts(layout.define)
        return table, layout
    names = [*layout.roles.values(), *layout.entries, *names_in(settings.by), settings.only]
    names += [name for key in LISTS for name in getattr(layout, key)]
    names += [*layout.criteria.values(), *layout.expressions.values(), *settings.rules.values()]
    table, layout, findings, notes = as_records(table, layout, [str(n) for n in names if n])
    audit.findings += findings
    audit.notes += notes
    return table, layout


def _is_modified_policy(settings: Settings) -> bool:
    return isinstance(settings.policy, Map)


def prepare_pretraining(table: Table, layout: Layout, settings: Settings) -> Study:
    """Read the subjects to pretrain on. A whole study's steps are divided as in its fit."""
    table, layout = _open_omop(table, layout, settings, Audit())
    substeps = 1
    if layout.has_criteria and layout.treatment and layout.outcome:
        substeps = prepare(table, layout, replace(settings, pretrain=False)).panel.parts
    study = read_for_pretraining(table, layout, substeps)
    if study.panel.n < MIN_OBSERVED:
        raise InputError(
            f"{study.panel.n} subjects are too few to pretrain on. Give a larger table."
        )
    return study


def examine(table: Table, layout: Layout, settings: Settings) -> Study:
    """Prepare a study for `check`, with a preview and the warnings that need no fit."""
    study = prepare(table, layout, settings, previewed=True)
    for outcome in study.each_outcome():
        review_question(outcome, settings, make_grid(outcome.panel, settings), study.audit)
    return study


def analyse(
    study: Study,
    settings: Settings,
    origin: Origin,
    jobs: int = 1,
    store: Store | None = None,
    earlier: CrossFit | None = None,
    starts: Mapping[str, State] | None = None,
) -> Record:
    """Fit a prepared study. The record is that of its first outcome, and holds any others."""
    studies, records = study.each_outcome(), []
    outcomes = [(outcome.panel, make_grid(outcome.panel, settings)) for outcome in studies]
    fits = cross_fit(study.panel, outcomes, settings, jobs, store or Store(), earlier, starts)
    for outcome, (panel, grid), fitted in zip(studies, outcomes, fits, strict=True):
        cells = settings.chosen_estimator.diagnose(panel, grid, fitted.sums)
        record = Record(
            outcome, settings, origin, grid, fitted, cells, scores=head_scores(panel, fitted)
        )
        record = with_bias_estimated(with_memory_checked(record))
        records.append(_with_tables_and_findings(record))
    controls = controls_of(study.panel, fits[0].controls)
    return with_controls_reviewed(replace(records[0], further=(*records[1:],), controls=controls))


def _with_tables_and_findings(record: Record, source: Record | None = None) -> Record:
    """Return the record with its tables and all of its warnings.

    `source` has the same fit, and may have worked out its slopes already.
    """
    slopes = (source or record).slopes if record.settings.sensitivity else {}
    record = replace(record, fitted=replace(record.fitted, slopes=slopes))
    return reviewed(tabulated(judged(record)))


def reanalyse(record: Record, changes: dict[str, Any], encoder: Any, jobs: int) -> Record:
    """Answer another question with the same folds and trained models."""
    if fixed := [name for name in changes if name not in _NEED_NO_TRAINING]:
        raise InputError(
            f"{fixed[0]} cannot change without a new fit. {suggest(fixed[0], _NEED_NO_TRAINING)}"
        )
    settings = record.settings.changed(changes)
    study = record.study.shared or record.study
    require_compatible(study, settings)
    if {*changes} == {"labels"}:
        return record.map_outcomes(lambda outcome: replace(outcome, settings=settings))
    record.require_single("A new question")
    origin = replace(record.origin, truth=None, release=__version__)
    if changes and {*changes} <= {*_NEED_NO_PREDICTIONS}:
        record = record.map_outcomes(
            lambda outcome: _with_tables_and_findings(
                replace(outcome, settings=settings, origin=origin), outcome
            )
        )
        return with_controls_reviewed(record)
    settings = replace(settings, encoder=with_encoder(record, encoder).encoder)
    if _rule_settings(settings) != _rule_settings(record.settings):
        everywhere = replace(study.panel, eligible=study.panel.seen)
        only = None if settings.only is None else str(settings.only)
        study = replace(study, panel=everywhere)
        study = with_rules(study, settings.rules, only, _is_modified_policy(settings))
    return analyse(study, settings, origin, jobs, earlier=record.fitted)


def _rule_settings(settings: Settings) -> tuple[object, ...]:
    """Return what `with_rules` depends on. The rules' order counts, as that of the columns."""
    return [*settings.rules.items()], settings.only, settings.only and _is_modified_policy(settings)
