"""The main job in order: table, panel, cross-fitting, record."""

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
from deepinc.estimation.reliability import FEWEST_OBSERVED
from deepinc.learners.protocol import State
from deepinc.results.bias import with_bias_estimated
from deepinc.results.controls import controls_of, with_controls_reviewed
from deepinc.results.memory import with_memory_checked
from deepinc.results.question import make_grid, require_fitting
from deepinc.results.record import Origin, Record
from deepinc.results.review import judged, reviewed
from deepinc.results.review.question import review_question
from deepinc.results.scores import head_scores
from deepinc.results.subjects import with_encoder
from deepinc.results.tables import tabulated
from deepinc.settings import Settings
from deepinc.version import __version__

_WITHOUT_PREDICTING = ("confounding", "dropout", "labels")
# What can change without training again.
RENEWABLE = (
    *("deltas", "horizons", "level", "draws", "against", "scale", "cap", "floor", "memory"),
    *("toward", "arms", "only", "intervention", "limits"),
    *_WITHOUT_PREDICTING,
)


def prepare(table: Table, layout: Layout, settings: Settings, previewed: bool = False) -> Study:
    """Everything that can be refused is refused here, before any training."""
    audit = Audit()
    only = None if settings.only is None else str(settings.only)
    table, layout = _opened(table, layout, settings, audit)
    if settings.arms:
        layout = with_arm_levels(table, layout)
    layout, marks = with_columns(table, layout, names_in(settings.by), settings.rules, only)
    keeps_steps = settings.intervention != "odds"  # a map would act again at each finer step
    study = read_study(table, layout, settings.by, marks, previewed, keeps_steps, audit)
    study = with_rules(study, settings.rules, None if marks else only, _maps(settings))
    if study.panel.outcomes is not None and not settings.chosen_estimator.has_sensitivity:
        raise InputError(
            f"estimator={settings.estimator} takes one outcome. Use the default estimator, or fit "
            "each outcome alone."
        )
    if not (kept := settings.chosen_estimator.subjects(study.panel)).all():
        what = "did not finish and are left out"
        study.audit.set_aside(
            UNFINISHED, ~kept, study.panel.ids, what, "estimator=efficient keeps them."
        )
        study.audit.cut = [0] * study.panel.steps
        study.audit.flow.append(
            Stage("of whom finished", int(kept.sum()), int(study.panel.recorded[kept].sum()))
        )
        study = replace(study, panel=study.panel.take(kept))
    require_fitting(study, settings)
    grids = [make_grid(one.panel, settings) for one in study.each_outcome()]
    if grids[0].shifted(study.panel)[:, 0].any():
        review_prevalent_use(study)
    try:
        first = next(iter(draw_folds(study.panel, replace(settings, resamples=10))))
    except InputError as error:  # too few are left, perhaps because others were set aside
        causes = [stage.warning for stage in study.audit.flow if stage.warning and stage.subjects]
        raise InputError(" ".join([str(error), *(cause.message for cause in causes)])) from None
    learner = settings.chosen_learner()
    task = first.task(study.panel, None, learner.most_subjects(study.panel))
    learner.review(task.train, study.audit)
    if not settings.pretrain:
        return study
    if not layout.has_criteria:
        raise InputError(
            "pretrain=true learns from those whom entry, lookback or exclude leave out of dated "
            "tables, and this study has no such criteria. Run pretrain on a table of other people, "
            "and give its folder as network.init."
        )
    others = read_for_pretraining(table, layout, study.panel.parts)
    study.audit.notes.append(f"An encoder is pretrained on {others.panel.n:,} other subjects.")
    return replace(study, others=others)


def _opened(table: Table, layout: Layout, settings: Settings, audit: Audit) -> tuple[Table, Layout]:
    """An OMOP folder becomes a main table with its records. Any other table stays as it is."""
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


def _maps(settings: Settings) -> bool:
    return isinstance(settings.policy, Map)


def prepare_pretraining(table: Table, layout: Layout, settings: Settings) -> Study:
    """The subjects to pretrain on. Given a whole study, its steps are divided as a fit's are."""
    table, layout = _opened(table, layout, settings, Audit())
    parts = 1
    if layout.has_criteria and layout.treatment and layout.outcome:
        parts = prepare(table, layout, replace(settings, pretrain=False)).panel.parts
    study = read_for_pretraining(table, layout, parts)
    if study.panel.n < FEWEST_OBSERVED:
        raise InputError(
            f"{study.panel.n} subjects are too few to pretrain on. Give a larger table."
        )
    return study


def examine(table: Table, layout: Layout, settings: Settings) -> Study:
    """For a check that fits nothing: with a preview, and a fit's warnings about follow-up."""
    study = prepare(table, layout, settings, previewed=True)
    for one in study.each_outcome():
        review_question(one, settings, make_grid(one.panel, settings), study.audit)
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
    outcomes = [(one.panel, make_grid(one.panel, settings)) for one in studies]
    fits = cross_fit(study.panel, outcomes, settings, jobs, store or Store(), earlier, starts)
    for one, (panel, grid), fitted in zip(studies, outcomes, fits, strict=True):
        cells = settings.chosen_estimator.diagnose(panel, grid, fitted.sums)
        record = Record(
            one, settings, origin, grid, fitted, cells, scores=head_scores(panel, fitted)
        )
        records.append(_finished(with_bias_estimated(with_memory_checked(record))))
    controls = controls_of(study.panel, fits[0].controls)
    return with_controls_reviewed(replace(records[0], further=(*records[1:],), controls=controls))


def _finished(record: Record, source: Record | None = None) -> Record:
    """`source` has the same fit, and may have worked out its slopes already."""
    slopes = (source or record).slopes if record.settings.sensitivity else {}
    record = replace(record, fitted=replace(record.fitted, slopes=slopes))
    return reviewed(tabulated(judged(record)))


def reanalyse(record: Record, changes: dict[str, Any], encoder: Any, jobs: int) -> Record:
    """Another question, on the same folds and trained states."""
    if fixed := [name for name in changes if name not in RENEWABLE]:
        raise InputError(
            f"{fixed[0]} cannot change without a new fit. {suggest(fixed[0], RENEWABLE)}"
        )
    settings = record.settings.changed(changes)
    study = record.study.shared or record.study
    require_fitting(study, settings)
    if {*changes} == {"labels"}:
        return record.changed(lambda one: replace(one, settings=settings))
    record.require_single("A new question")
    origin = replace(record.origin, truth=None, release=__version__)
    if changes and {*changes} <= {*_WITHOUT_PREDICTING}:
        record = record.changed(
            lambda one: _finished(replace(one, settings=settings, origin=origin), one)
        )
        return with_controls_reviewed(record)
    settings = replace(settings, encoder=with_encoder(record, encoder).encoder)
    # The order of the rules counts, since it is that of their columns.
    before, now = (
        ([*s.rules.items()], s.only, s.only and _maps(s)) for s in (record.settings, settings)
    )
    if now != before:
        everywhere = replace(study.panel, eligible=study.panel.seen)
        only = None if settings.only is None else str(settings.only)
        study = with_rules(replace(study, panel=everywhere), settings.rules, only, _maps(settings))
    return analyse(study, settings, origin, jobs, earlier=record.fitted)
