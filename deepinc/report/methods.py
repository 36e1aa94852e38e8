"""The Methods paragraph."""

from __future__ import annotations

from deepinc.estimation.estimators.efficient import Procedure
from deepinc.report import text
from deepinc.results.record import Record


def methods(record: Record) -> str:
    settings, layout = record.settings, record.origin.layout
    run = Procedure(
        quantity=text.quantity(record),
        scope=text.scope(record),
        subjects=record.panel.n,
        learner=settings.chosen_learner().description,
        folds=settings.folds,
        repeats=settings.repeats,
        resamples=settings.resamples,
        bounds=settings.bounds(record.panel),
    )
    estimator = settings.chosen_estimator
    sentences = [estimator.methods(run)]
    if layout.weights:
        sentences.append(
            f"Survey weights ({layout.weights}) entered every "
            f"{'model and ' * bool(estimator.models)}mean."
        )
    clustered = f", clustered by {layout.cluster}" if layout.cluster else ""
    sentences.append(
        f"Standard errors came from {estimator.standard_errors(run)}{clustered}, and "
        f"{100 * settings.level:g}% uniform bands from {settings.draws:,} draws of the multiplier "
        f"bootstrap. We used deepinc {record.origin.release}."
    )
    return " ".join(sentences)
