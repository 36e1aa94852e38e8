"""Holds a `Proposal`, and writes it out as a study file."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

_HINTS = {
    "treatment": "yes or no, or a dose, at each step",
    "outcome": "measured after its row's treatment",
    "treated": "the values that count as treated; for a dose, use doses or dose_unit instead",
    "event": "the values that are the event; name any that rule it out as competing",
    "covariates": "keep only those measured before their row's treatment",
    "baseline": "keep only those known at the start",
    "every": "the length of a step",
    "clock": "time since each subject's first row; leave it out if times count from a diagnosis",
    "define": "name the codes of your treatment, outcome and confounders; * stands for any text",
    "entry": "time zero is the first record of this; without it, the start",
    "lookback": "the records must be complete for this long before time zero",
    "exclude": "anyone with an earlier record of these is left out",
    "categorical": "numbers that look like codes",
}


@dataclass(frozen=True)
class Proposal:
    """A description of some tables and a guess at their settings. Print it to read both."""

    rows: int
    columns: dict[str, str]  # each one's description
    data: dict[str, Any]  # settings judged from names and values; None where there is no clue
    remarks: tuple[str, ...]
    stops: tuple[str, ...] = ()  # the columns that may end follow-up, if there are several
    tables: int = 1

    def study_file(self) -> str:
        """Return the proposed settings as the text of a YAML file, with hints as comments."""
        lines = ["data:"]
        for name, value in self.data.items():
            hint = f"  # {_HINTS[name]}" if name in _HINTS else ""
            if name == "stop" and self.stops:
                hint = f"  # choose the outcome's own: {' or '.join(map(json.dumps, self.stops))}"
            if isinstance(value, dict):
                lines += [
                    f"  {name}:{hint}",
                    *(f"    {_yaml(k)}: {_yaml(v)}" for k, v in value.items()),
                ]
            else:
                lines.append(f"  {name}: {_yaml(value)}{hint}")
        return "\n".join(lines)

    def __str__(self) -> str:
        width = max(map(len, self.columns), default=0)
        size = f"{self.tables} tables" if self.tables > 1 else f"{len(self.columns)} columns"
        heading = f"{self.rows:,} rows"
        if "entry" not in self.data or self.tables > 1:
            heading += f", {size}"
        lines = [heading, ""]
        lines += [f"  {name:<{width}}  {text}" for name, text in self.columns.items()]
        advice = (
            "\nThese roles are guessed from names and values. Save the lines below as study.yaml, "
            "correct them,\nand run `deepinc check study.yaml`.\n"
        )
        return "\n".join([*lines, *self.remarks, advice, self.study_file()])

    __repr__ = __str__


def _yaml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
