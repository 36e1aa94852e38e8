"""A table as deepinc understood it: the panel, and the audit of how it was read."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from deepinc.data.audit import Audit
from deepinc.data.panel import Panel


@dataclass(frozen=True, eq=False)
class Study:
    """A table as deepinc understood it."""

    panel: Panel
    audit: Audit

    @property
    def account(self) -> Audit:
        """The name that `audit` had in release 0.1."""
        return self.audit

    def counts(self) -> pd.DataFrame:
        """A row for each step. Those `cut` at a gap are among those who leave."""
        panel = self.panel
        columns = {
            "present": panel.present,
            "treated": panel.treatment,
            "outcome_recorded": panel.recorded,
            "leave_before_outcome": panel.present & ~panel.stays,
            "leave_after_outcome": panel.may_return & ~panel.returns,
            "end": panel.ends,
        }
        totals = {name: rows.sum(0) for name, rows in columns.items()}
        return pd.DataFrame({"time": panel.times, **totals, "cut": self.audit.cut})

    def __str__(self) -> str:
        audit = self.audit
        width = max(len(name) for name, _, _ in audit.columns)
        short = {"outcome_recorded": "recorded", "leave_before_outcome": "leave before"}
        counts = self.counts().rename(columns=short | {"leave_after_outcome": "leave after"})
        lines = [
            f"{self.panel.n:,} subjects, {self.panel.steps} step{'s' * (self.panel.steps > 1)}",
            "",
        ]
        lines += [f"  {name:<{width}}  {role:<10}  {kind}" for name, role, kind in audit.columns]
        if audit.unused:
            lines.append("  Unused: " + ", ".join(audit.unused))
        return "\n".join([*lines, "", counts.to_string(index=False), *audit.notes])
