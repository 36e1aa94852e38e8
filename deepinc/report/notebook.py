"""The summary as a piece of HTML, which is how a notebook shows a result."""

from __future__ import annotations

from html import escape

from deepinc.report.headline import headline
from deepinc.report.summary import short_table, table_title, test_lines
from deepinc.results.record import Record


def card(record: Record) -> str:
    lines = [*test_lines(record), *(f"Warning: {warning}" for warning in record.warnings)]
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    finding, table = escape(headline(record)), short_table(record).to_html(index=False, border=0)
    # The classes keep Jupyter from reading dollar signs in users' names as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{finding}</strong></p>'
        f"<p>{escape(table_title(record))}</p>{table}<ul>{items}</ul></div>"
    )
