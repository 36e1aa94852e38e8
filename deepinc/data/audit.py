"""What was made of a table, in a form that a person can check."""

from __future__ import annotations

from dataclasses import dataclass, field

from deepinc.data.arrays import Array


@dataclass(eq=False)
class Audit:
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
