"""What `check` proposes for tables whose roles are not yet named."""

from typing import Any

from deepinc.data.layout import Layout
from deepinc.data.proposal.database import is_stream, propose_database, tables_in
from deepinc.data.proposal.omop import propose_omop
from deepinc.data.proposal.table import Proposal, propose_table
from deepinc.data.shapes.records.omop import is_omop


def propose(given: Any, layout: Layout, source: dict[str, Any]) -> Proposal:
    """`given` is one table, or several in a list, a mapping or a folder."""
    if is_omop(given):
        return propose_omop(given, layout)
    tables = tables_in(given) or ({"events": given} if is_stream(given) else None)
    return (
        propose_table(given, layout, source) if tables is None else propose_database(tables, layout)
    )
