"""Proposes a study file for tables whose roles are not yet named, as `check` does."""

from typing import Any

from deepinc.data.layout import Layout
from deepinc.data.proposal.database import is_meds_table, propose_database, tables_in
from deepinc.data.proposal.omop import propose_omop
from deepinc.data.proposal.study_file import Proposal
from deepinc.data.proposal.table import propose_table
from deepinc.data.shapes.records.omop import is_omop


def propose(given: Any, layout: Layout, source: dict[str, Any]) -> Proposal:
    """Return a proposal for one table, or for several in a list, a mapping or a folder.

    `source` has the settings that say where a single table is, which head its study file.
    """
    if is_omop(given):
        return propose_omop(given, layout)
    if tables := tables_in(given):
        return propose_database(tables, layout)
    if is_meds_table(given):
        return propose_database({"events": given}, layout)
    return propose_table(given, layout, source)
