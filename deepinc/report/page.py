"""The self-contained HTML report. It holds no subject-level data."""

from __future__ import annotations

from base64 import b64encode

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from deepinc.estimation.estimators import ESTIMATORS
from deepinc.records import describe_encoder, describe_learner
from deepinc.report import text
from deepinc.report.command import command
from deepinc.result import View

_LEARNERS = {
    "linear": "linear and logistic regressions at each step",
    "forest": "random forests at each step",
    "stack": "a super learner of a support vector machine, a random forest and nearest neighbours",
}


def page(view: View, images: dict[str, bytes], versions: dict[str, str]) -> str:
    templates = Environment(
        loader=PackageLoader("deepinc.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return templates.get_template("page.html").render(
        settings=view.settings,
        panel=view.study.panel,
        audit=view.study.audit,
        layout=view.origin.layout,
        source=view.origin.source,
        warnings=view.warnings,
        versions=versions,
        images={name: b64encode(png).decode() for name, png in images.items()},
        headline=text.headline(view),
        quantity=text.quantity(view),
        moment=text.moment(view, text.main_time(view)),
        scope=text.scope(view),
        tests=text.test_lines(view),
        level=f"{100 * view.settings.level:g}%",
        estimator=ESTIMATORS[view.settings.estimator],
        learner=_learner(view),
        command=command(view),
        short=text.short_table(view),
        counts=view.study.counts(),
        scores=view.scores.round(4),
        weights=_weights(view),
    )


def _learner(view: View) -> str:
    learner = describe_learner(view.settings.learner)
    if learner != "neural":
        return (
            _LEARNERS[learner] if isinstance(learner, str) else "a scikit-learn model at each step"
        )
    name = describe_encoder(view.settings.encoder).get("name", "custom")
    return (
        f"a neural network with a shared {name.upper() if name in ('gru', 'lstm') else name} "
        "encoder"
    )


def _weights(view: View) -> pd.DataFrame:
    table = view.findings.diagnostics
    rows = table[table["delta"].isin(text.landmarks(table["delta"]))]
    formats = {
        "delta": "g",
        "ess": ".0f",
        "mean_weight": ".2f",
        "max_weight": ".3g",
        "capped": ".1%",
        "floored": ".1%",
    }
    shown = rows[[name for name in ("group", "time") if name in rows]].copy()
    for name, pattern in formats.items():
        shown[name] = ["" if pd.isna(value) else format(value, pattern) for value in rows[name]]
    return shown.assign(
        reliable=rows["reason"].map(lambda reason: f"NO: {reason}" if reason else "yes")
    )
