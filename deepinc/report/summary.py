"""The summary: the headline, a short table, the tests and the warnings."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd

from deepinc.findings import Finding
from deepinc.report import primary, text
from deepinc.report.sentences import headline
from deepinc.results.record import Record
from deepinc.results.tables import EQUAL_EFFECTS, EVERYONE

_TESTS = {
    "no effect": "Test of no effect, over all reliable times and deltas (quote this one)",
    "flat curve": "The more cautious test of Kim and others (does a level line fit in the band?)",
    "equal effects in subgroups": "Test that the effects are equal in all subgroups",
    "null controls": "Test that no negative control shows an effect (it fails below 0.01)",
    "flat effect": "Test that the effect is the same all along the modifier",
    "no lasting effects": "Test of no lasting effects, which memory assumes (it fails below 0.01)",
}


def short_table(record: Record) -> pd.DataFrame:
    """Return the estimates and contrasts at the main time and a few deltas, as text."""
    estimates, settings = record.estimates, record.settings
    deltas, main = primary.shown_deltas(record), primary.main_contrast(record)
    if main is not None:
        deltas.append(main["delta"])
    keep = (estimates["time"] == primary.main_time(record)) & estimates["delta"].isin(deltas)
    if record.panel.modifier is not None:
        labels = record.panel.group_labels  # of which the ends and the middle are shown
        keep &= estimates["group"].isin([EVERYONE, *labels[:: (len(labels) - 1) // 2]])
    rows, contrasts = estimates[keep], record.contrasts[keep]

    units, effect_units = text.units(record), text.units(record, settings.scale)
    places, effect_places = (
        units.column_places(rows, "conf", "band"),
        effect_units.column_places(contrasts),
    )
    table = pd.DataFrame({"delta": rows["delta"].map("{:g}".format)})
    table["estimate"] = [units.number(value, places) for value in rows["estimate"]]
    if "rule" in rows:
        table.insert(0, "rule", rows["rule"])
    if "group" in rows:
        table.insert(0, "group", rows["group"].astype(str))
    elif record.origin.truth is not None:
        table["truth"] = [units.number(value, places) for value in true_values(record, rows)]
    for name, kind in ((f"{100 * settings.level:g}% interval", "conf"), ("uniform band", "band")):
        pairs = zip(rows[f"{kind}_low"], rows[f"{kind}_high"], strict=True)
        table[name] = [units.limits(low, high, places) for low, high in pairs]
    name = (
        f"{text.SCALE_NAMES[settings.scale]} vs {text.reference_name(record).removeprefix('δ = ')}"
    )
    if effect_units.factor == 100:
        name += " (points)"
    table[name] = [effect_units.number(value, effect_places) for value in contrasts["estimate"]]
    table["reliable"] = np.where(rows["reliable"], "yes", "NO")
    return table


def true_values(record: Record, rows: pd.DataFrame) -> pd.Series[float]:
    """Return the simulation's true value for each row of a table of estimates."""
    assert record.origin.truth is not None
    steps = [record.panel.times.index(time) for time in rows["time"]]
    return pd.Series(
        record.origin.truth[steps, np.searchsorted(record.grid.deltas, rows["delta"])], rows.index
    )


def test_lines(record: Record) -> list[str]:
    """Return a line of text for each hypothesis test, with its p-value."""
    resolution = 1 / record.settings.draws

    def p_text(p: float) -> str:
        if np.isnan(p):
            return "not available"
        return f"p < {resolution:.2g}" if p < resolution else f"p = {p:.2g}"

    def title(name: str) -> str:
        return _TESTS.get(name) or name.replace(EQUAL_EFFECTS, _TESTS[EQUAL_EFFECTS])

    return [f"{title(name)}: {p_text(p)}" for name, p in record.tests.to_numpy()]


def table_title(record: Record) -> str:
    """Return the line that introduces `short_table`."""
    limited = ""
    if record.settings.window or record.settings.only:
        limited = f", with delta acting {text.scope(record)}"
    when = text.at_time(record, primary.main_time(record))
    estimator = record.settings.chosen_estimator.title
    return f"The {text.quantity(record)}{when}{limited}, by {estimator}:"


def summary(record: Record, findings: list[Finding] | None = None) -> str:
    """Return the summary as plain text. `findings`, if given, replace the record's."""
    serious_lines, others = warning_lines(record.findings if findings is None else findings)
    lines = [headline(record), *serious_lines]
    for outcome in record.each_outcome:
        table = short_table(outcome).to_string(index=False)
        lines += ["", table_title(outcome), table, "", *test_lines(outcome)]
    return "\n".join([*lines, *others])


def warning_lines(findings: list[Finding]) -> tuple[list[str], list[str]]:
    """Return the lines for the serious findings, and those for the others."""
    serious = [f"Warning: {finding.message}" for finding in findings if finding.is_serious]
    others = [f"Warning: {finding.message}" for finding in findings if not finding.is_serious]
    return serious, others


def card(record: Record) -> str:
    """Return the summary as HTML, which is how a notebook shows a result."""
    serious, others = warning_lines(record.findings)
    top = "".join(
        f"<p><strong>{escape(line)}</strong></p>" for line in (headline(record), *serious)
    )
    blocks = [top]
    for outcome in record.each_outcome:
        table = short_table(outcome).to_html(index=False, border=0)
        lines = [*test_lines(outcome), *(others if outcome is record.each_outcome[-1] else [])]
        items = "".join(f"<li>{escape(line)}</li>" for line in lines)
        blocks.append(f"<p>{escape(table_title(outcome))}</p>{table}<ul>{items}</ul>")
    # The classes keep Jupyter from reading dollar signs in users' names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'
