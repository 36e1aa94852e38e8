"""What deepinc has to say about a table or a fit: findings, and the checks that led to them."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum


class Severity(StrEnum):
    """How much a finding matters."""

    WARNING = "warning"  # something to know before quoting the numbers
    SERIOUS = "serious"  # the numbers are probably wrong, or answer another question


@dataclass(frozen=True)
class Finding:
    """One thing that was found. Programs go by its `key`, since its wording may change.

    `private` holds what could identify a person, such as an id or a rare code. Only the terminal
    shows it, and no run folder keeps it.
    """

    key: str
    text: str
    remedy: str = ""
    severity: Severity = Severity.WARNING
    private: str = ""
    cells: tuple[int, ...] = ()  # those that it rules out, as rows of the table of estimates

    @property
    def message(self) -> str:
        """The text and the remedy, which are safe to share."""
        return f"{self.text} {self.remedy}".strip()

    @property
    def for_terminal(self) -> str:
        return f"{self.message} {self.private}".strip()

    @property
    def is_serious(self) -> bool:
        return self.severity == Severity.SERIOUS


@dataclass(eq=False)
class Review:
    """Collects findings, and the checks that were made whether or not they found anything."""

    findings: list[Finding] = field(default_factory=list)
    checks: dict[str, str] = field(default_factory=dict)  # by key, what each looked for

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    def look_for(self, key: str, what: str) -> None:
        """Note that a check is made. It passes unless a finding has its key."""
        self.checks[key] = what

    def warn(
        self, key: str, text: str, remedy: str = "", *, serious: bool = False, private: str = ""
    ) -> Finding:
        """Add a finding, unless the same one is there already, and return it."""
        severity = Severity.SERIOUS if serious else Severity.WARNING
        finding = Finding(key, text, remedy, severity, private)
        if finding not in self.findings:
            self.findings.append(finding)
        return finding

    def found(self, key: str) -> list[Finding]:
        """Return the findings that have this key."""
        return [finding for finding in self.findings if finding.key == key]
