"""The self-contained HTML report. It holds no subject-level data."""

from __future__ import annotations

from base64 import b64encode

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from deepinc.report import text
from deepinc.report.command import command
from deepinc.report.headline import headline
from deepinc.report.methods import methods
from deepinc.report.summary import short_table, test_lines
from deepinc.results.record import Record


def page(record: Record, images: dict[str, bytes], versions: dict[str, str]) -> str:
    templates = Environment(
        loader=PackageLoader("deepinc.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return templates.get_template("page.html").render(
        settings=record.settings,
        panel=record.panel,
        audit=record.study.audit,
        source=record.origin.source,
        warnings=record.warnings,
        versions=versions,
        images={name: b64encode(png).decode() for name, png in images.items()},
        headline=headline(record),
        quantity=text.quantity(record),
        moment=text.at(record, text.main_time(record)),
        scope=text.scope(record),
        tests=test_lines(record),
        level=f"{100 * record.settings.level:g}%",
        estimator=record.settings.chosen_estimator,
        methods=methods(record),
        command=command(record),
        short=short_table(record),
        counts=record.study.counts(),
        scores=record.scores.round(4),
        weights=_weights(record),
    )


def _weights(record: Record) -> pd.DataFrame:
    table = record.diagnostics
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
