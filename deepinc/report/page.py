"""Fills in page.html, the self-contained report. It holds no subject-level data."""

from __future__ import annotations

from base64 import b64encode
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from deepinc.data.study import COUNTS_KEY, PROFILES_KEY, VALUES_KEY
from deepinc.report import page_tables, primary, sentences, text
from deepinc.report.command import command
from deepinc.report.contents import Contents
from deepinc.report.methods import methods
from deepinc.report.question import question, treatment_words
from deepinc.report.references import references
from deepinc.report.sentences import headline
from deepinc.report.summary import short_table, test_lines
from deepinc.results.tables import first_groups


def page(contents: Contents, images: dict[str, dict[str, bytes]], versions: dict[str, str]) -> str:
    """Return the report as HTML. `images` has each figure's files, as `render` gives them."""
    record, full_record = contents.record, contents.full_record
    paragraph, time_column = methods(full_record), {"time": text.time_name(record)}
    templates = Environment(
        loader=PackageLoader("deepinc.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return templates.get_template("page.html").render(
        settings=full_record.settings,
        panel=record.panel,
        audit=record.study.audit,
        source=record.origin.source,
        serious=[finding.message for finding in full_record.findings if finding.is_serious],
        warnings=[finding.message for finding in full_record.findings if not finding.is_serious],
        versions=versions,
        images={name: _data_url(files) for name, files in images.items()},
        headline=headline(full_record),
        further=[_outcome_section(other) for other in contents.further],
        further_arms={prefix: _arm_section(arm) for prefix, arm in contents.further_arms.items()},
        hazards=record.panel.kind == "risk",
        competing=record.panel.has_competing_events,
        reference=text.reference_name(record),
        shown_rule=text.rule_name(record),
        first_groups=" and ".join(map(str, first_groups(record))),
        several=full_record.study.shared is not None,
        quantity=text.quantity(record),
        moment=text.at_time(record, primary.main_time(record)),
        tests=test_lines(record),
        level=f"{100 * record.settings.level:g}%",
        estimator=record.settings.chosen_estimator,
        methods=paragraph,
        references=references(paragraph),
        treatment=text.role_name(record, "treatment"),
        outcome=text.role_name(record, "outcome"),
        tables=contents.tables | page_tables.rounded(contents),
        asked=question(full_record),
        null=f"{record.grid.policy.null:g}",
        rules=full_record.grid.rules,
        amount=treatment_words(record).amount,
        weighted=bool(record.origin.layout.weights),
        imputations=record.pooled[0].imputations if record.pooled else 0,
        shift=sentences.sensitivity_sentence(record) if record.settings.sensitivity else "",
        memory="" if record.cells.lasting is None else sentences.memory_sentence(record),
        tipping=sentences.tipping_sentence(contents) if contents.tipping else "",
        command=command(full_record),
        short=short_table(full_record),
        counts_key=COUNTS_KEY,
        profiles_key=PROFILES_KEY,
        values_key=VALUES_KEY,
        counts=record.study.counts().rename(columns=time_column),
        check=page_tables.joint_check(contents),
        scores=page_tables.with_decimals(
            record.scores, dict.fromkeys(record.scores.columns[1:], 4)
        ),
        weights=page_tables.weights(full_record).rename(columns=time_column),
    )


def _outcome_section(contents: Contents) -> dict[str, Any]:
    """Return what the page shows for an outcome after the first."""
    record = contents.full_record
    return {
        "quantity": text.quantity(record),
        "moment": text.at_time(record, contents.time),
        "short": short_table(record),
        "tests": test_lines(record),
        "measures": page_tables.measures(contents),
    }


def _arm_section(contents: Contents) -> dict[str, str]:
    """Return what the page shows for an arm after the second."""
    tipping = sentences.tipping_sentence(contents) if contents.tipping else ""
    return {"name": text.rule_name(contents.record), "tipping": tipping}


def _data_url(files: dict[str, bytes]) -> str:
    kind, content = ("svg+xml", files["svg"]) if "svg" in files else ("png", files["png"])
    return f"data:image/{kind};base64,{b64encode(content).decode()}"
