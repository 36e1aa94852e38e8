"""What was made of a table, in a form that a person can check."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from deepinc.data.panel import Array, Panel


@dataclass(eq=False)
class Account:
    """Filled in while the table is read."""

    columns: list[tuple[str, str, str]] = field(default_factory=list)  # name, role, type
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    examples: dict[str, str] = field(default_factory=dict)  # ids, kept out of what is shared
    cut: list[int] = field(default_factory=list)  # at each step, those whose follow-up was cut

    def name(self, role: str) -> str:
        return next((name for name, its_role, _ in self.columns if its_role == role), role)

    def set_aside(self, subjects: Array, ids: Array, what: str, option: str) -> None:
        """Warn about the subjects in a mask, if there are any."""
        if subjects.any():
            count = int(subjects.sum())
            self.warnings.append(f"{count:,} subject{'s' if count > 1 else '(s)'} {what}. {option}")
            self.examples[self.warnings[-1]] = str(ids[subjects][0])

    def with_example(self, warning: str) -> str:
        example = self.examples.get(warning)
        return warning if example is None else f"{warning} One such subject is {example!r}."


@dataclass(frozen=True, eq=False)
class Study:
    """A table as deepinc understood it."""

    panel: Panel
    account: Account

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
        return pd.DataFrame({"time": panel.times, **totals, "cut": self.account.cut})

    def __str__(self) -> str:
        account = self.account
        width = max(len(name) for name, _, _ in account.columns)
        short = {"outcome_recorded": "recorded", "leave_before_outcome": "leave before"}
        counts = self.counts().rename(columns=short | {"leave_after_outcome": "leave after"})
        lines = [
            f"{self.panel.n:,} subjects, {self.panel.steps} step{'s' * (self.panel.steps > 1)}",
            "",
        ]
        lines += [f"  {name:<{width}}  {role:<10}  {kind}" for name, role, kind in account.columns]
        if account.unused:
            lines.append("  Unused: " + ", ".join(account.unused))
        return "\n".join([*lines, "", counts.to_string(index=False), *account.notes])
