"""The summary: the headline, a short table, the tests and the warnings."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd

from deepinc.findings import Finding
from deepinc.report import text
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
    """The main time at a few deltas, as text."""
    estimates, settings = record.estimates, record.settings
    deltas, main = text.landmarks(record), text.main_contrast(record)
    if main is not None:
        deltas.append(main["delta"])
    keep = (estimates["time"] == text.main_time(record)) & estimates["delta"].isin(deltas)
    if record.panel.modifier is not None:
        labels = record.panel.group_labels
        keep &= estimates["group"].isin([EVERYONE, *labels[:: (len(labels) - 1) // 2]])
    rows, contrasts = estimates[keep], record.contrasts[keep]

    units, effects = text.units(record), text.units(record, settings.scale)
    places, shown = units.column_places(rows, "conf", "band"), effects.column_places(contrasts)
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
    name += " (points)" * (effects.factor == 100)
    table[name] = [effects.number(value, shown) for value in contrasts["estimate"]]
    table["reliable"] = np.where(rows["reliable"], "yes", "NO")
    return table


def true_values(record: Record, rows: pd.DataFrame) -> pd.Series[float]:
    assert record.origin.truth is not None
    steps = [record.panel.times.index(time) for time in rows["time"]]
    return pd.Series(
        record.origin.truth[steps, np.searchsorted(record.grid.deltas, rows["delta"])], rows.index
    )


def test_lines(record: Record) -> list[str]:
    lowest = 1 / record.settings.draws

    def shown(p: float) -> str:
        if np.isnan(p):
            return "not available"
        return f"p < {lowest:.2g}" if p < lowest else f"p = {p:.2g}"

    def title(name: str) -> str:
        return _TESTS.get(name) or name.replace(EQUAL_EFFECTS, _TESTS[EQUAL_EFFECTS])

    return [f"{title(name)}: {shown(p)}" for name, p in record.tests.to_numpy()]


def table_title(record: Record) -> str:
    limited = f", with delta acting {text.scope(record)}" * bool(
        record.settings.window or record.settings.only
    )
    return (
        f"The {text.quantity(record)}{text.at(record, text.main_time(record))}{limited}, by "
        f"{record.settings.chosen_estimator.title}:"
    )


def summary(record: Record, findings: list[Finding] | None = None) -> str:
    """With all of the record's findings, or those given. The serious ones follow the headline."""
    serious, others = warning_lines(record.findings if findings is None else findings)
    lines = [headline(record), *serious]
    for one in record.each_outcome:
        table = short_table(one).to_string(index=False)
        lines += ["", table_title(one), table, "", *test_lines(one)]
    return "\n".join([*lines, *others])


def warning_lines(findings: list[Finding]) -> tuple[list[str], list[str]]:
    """A line for each serious finding, and one for each of the others."""
    serious = [f"Warning: {finding.message}" for finding in findings if finding.is_serious]
    others = [f"Warning: {finding.message}" for finding in findings if not finding.is_serious]
    return serious, others


def card(record: Record) -> str:
    """The summary as a piece of HTML, which is how a notebook shows a result."""
    serious, others = warning_lines(record.findings)
    top = "".join(
        f"<p><strong>{escape(line)}</strong></p>" for line in (headline(record), *serious)
    )
    parts = [top]
    for one in record.each_outcome:
        table = short_table(one).to_html(index=False, border=0)
        lines = [*test_lines(one), *(others if one is record.each_outcome[-1] else [])]
        items = "".join(f"<li>{escape(line)}</li>" for line in lines)
        parts.append(f"<p>{escape(table_title(one))}</p>{table}<ul>{items}</ul>")
    # The classes keep Jupyter from reading dollar signs in users' names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
