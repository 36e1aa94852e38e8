"""A table as deepinc understood it: the panel, and the audit of how it was read."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import MUCH_SET_ASIDE, Audit
from deepinc.data.codes import MIN_CARRIERS, carriers
from deepinc.data.panel import Panel

# The footnotes under the tables of `Study.overview`.
COUNTS_KEY = (
    "Subjects leave before or after a step's outcome, or end with a terminal event. Those cut at a "
    "gap in their visits are among those who leave."
)
PROFILES_KEY = "Times and values run from the 1st to the 99th percentile, and lengths are medians."
VALUES_KEY = (
    "A value is used by the first decision at or after its time, unless a later one has replaced "
    "it. Those outside came too late for the last step of their subject, or that one is set aside."
)
_SHORT_HEADINGS = {
    "outcome_recorded": "recorded",
    "leave_before_outcome": "leave before",
    "leave_after_outcome": "leave after",
}


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A panel, with the audit of how it was read. `check` returns one; print it to read it."""

    panel: Panel
    audit: Audit
    preview: str = ""  # a few subjects' rows, before and after they became steps
    others: Study | None = None  # with pretrain=true, those whom the criteria leave out
    shared: Study | None = None  # if this is the study of one outcome, that of them all

    @property
    def account(self) -> Audit:
        """Return `audit`, under the name that it had in release 0.1."""
        return self.audit

    def each_outcome(self) -> list[Study]:
        """Return the study of each outcome alone. Controls are not among them."""
        if self.panel.outcomes is None:
            return [self]
        return [
            Study(self.panel.for_outcome(k), self.audit.for_outcome(endpoint.name), shared=self)
            for k, endpoint in enumerate(self.panel.endpoints)
            if not endpoint.control
        ]

    @property
    def terms(self) -> list[list[tuple[str, str]]]:
        """Return each array column's source and level: for the baseline, then the covariates."""
        widths = {
            "baseline": self.panel.baseline.shape[1],
            "covariate": self.panel.covariates.shape[2],
        }
        # Format 1 kept no such names.
        numbered = [
            [(f"{role} {j + 1}", "") for j in range(width)] for role, width in widths.items()
        ]
        return [[(name, level) for name, level in terms] for terms in self.audit.terms] or numbered

    @cached_property
    def rare_terms(self) -> set[tuple[str, str]]:
        """Return the categories that so few subjects have that naming one could identify them."""
        arrays, rare = (self.panel.baseline, self.panel.covariates), set()
        for terms, values in zip(self.terms, arrays, strict=True):
            widths = Counter(name for name, _ in terms)
            rare |= {
                term
                for j, term in enumerate(terms)
                if widths[term[0]] > 1 and carriers(values[..., j, None]) < MIN_CARRIERS
            }
        return rare

    def counts(self) -> pd.DataFrame:
        """Return, for each given step, how many subjects are present, are treated, leave and end.

        Those `cut` at a gap are among those who leave.
        """
        panel = self.panel
        leaves = panel.may_return & ~panel.returns
        at_end = (np.arange(panel.steps) + 1) % panel.parts == 0  # of a whole step
        columns = {
            "present": panel.present,
            **({"missed": panel.unseen} if panel.unseen.any() else {}),
            "treated": panel.treatment,
            "outcome_recorded": self._recorded_in_whole_steps(),
            "leave_before_outcome": (panel.present & ~panel.stays) | (leaves & ~at_end),
            "leave_after_outcome": leaves & at_end,
            "end": panel.ends,
        }
        totals = {name: rows.sum(0) for name, rows in columns.items()} | {"cut": self.audit.cut}
        # Divided steps are counted whole: who is there at the start, and who goes during them.
        not_summed = {
            "present": "first",
            "missed": "first",
            "treated": "first",
            "outcome_recorded": "last",
        }
        how = {name: not_summed.get(name, "sum") for name in totals}
        whole = pd.DataFrame(totals).groupby(np.arange(panel.steps) // panel.parts).agg(how)
        whole.insert(0, "time", panel.reported_times)
        return whole.reset_index(drop=True)

    def _recorded_in_whole_steps(self) -> Array:
        """Return where the outcome is known for a subject who began the given step, as (n, T).

        A terminal event in an earlier substep then counts at the last one.
        """
        panel = self.panel
        first_substep = np.arange(panel.steps) // panel.parts * panel.parts
        return panel.observed & panel.present[:, first_substep]

    def profiles(self) -> pd.DataFrame:
        """Return each definition's middle 98% of times and values, and two median lengths."""
        names = ["definition", "times", "values", "supply", "time to the next"]
        table = pd.DataFrame(self.audit.cutting.profiles, columns=names)
        return table.loc[:, (table != "").any()]

    def placed(self) -> pd.DataFrame:
        """Return the shares that the steps place rightly: as they were given, and as used."""
        rows = [
            (what, f"{given:.1%}", f"{used:.1%}")
            for what, _, given, used in self.audit.cutting.placed
        ]
        table = pd.DataFrame(rows, columns=["placed rightly", "as given", "as used"])
        return table if self.panel.parts > 1 else table.drop(columns="as given")

    def matches(self) -> pd.DataFrame:
        """Return each definition's numbers of records, of subjects, and of unused records."""
        names = [
            "definition",
            "table",
            "records",
            "subjects",
            "for nobody",
            "no time",
            "after stop",
        ]
        return pd.DataFrame(self.audit.cutting.matches, columns=names)

    def trials(self) -> pd.DataFrame:
        """Return each sequential trial's numbers at risk, failing each criterion, and entering."""
        return pd.DataFrame(self.audit.cutting.trials)

    def values(self) -> pd.DataFrame:
        """Return how many of each column's values were used, replaced, or outside follow-up."""
        rows = [(name, sum(fates), *fates) for name, *fates in self.audit.cutting.values]
        return pd.DataFrame(rows, columns=["values of", "recorded", "used", "replaced", "outside"])

    def overview(self) -> str:
        """Return the text that `check` prints, less the preview, so with no subject's rows."""
        audit, cutting = self.audit, self.audit.cutting
        sections = [f"Warning: {finding.message}" for finding in audit.found(MUCH_SET_ASIDE)]
        sections += [self._heading(), self._columns_text()]
        if cutting.matches:
            sections.append(_as_text(self.matches()))
        if cutting.profiles:
            sections.append(_as_text(self.profiles(), PROFILES_KEY))
        if audit.flow:
            sections.append(self._flow_text())
        if cutting.trials:
            sections.append(_as_text(self.trials()))
        if cutting.steps:
            sections.append(cutting.steps)
        if cutting.placed:
            sections.append(_as_text(self.placed()))
        if cutting.values:
            sections.append(_as_text(self.values(), VALUES_KEY))
        counts = self.counts().rename(columns=_SHORT_HEADINGS)
        sections.append(_as_text(counts, COUNTS_KEY, *audit.notes))
        return "\n\n".join(sections)

    def _heading(self) -> str:
        panel, steps = self.panel, len(self.panel.reported_times)
        who = "subjects" if panel.trial is None else "entries into trials"
        heading = f"{panel.n:,} {who}, {steps} {'steps' if steps > 1 else 'step'}"
        if panel.parts > 1:
            heading += f" of {panel.parts} parts each"
        return heading

    def _columns_text(self) -> str:
        audit = self.audit
        width = max(len(name) for name, _, _ in audit.columns)
        lines = [f"  {name:<{width}}  {role:<10}  {kind}" for name, role, kind in audit.columns]
        if audit.unused:
            lines.append("  Unused: " + ", ".join(audit.unused))
        return "\n".join(lines)

    def _flow_text(self) -> str:
        flow = self.audit.flow
        width = max(len(stage.what) for stage in flow)
        lines = [f"  {'':<{width}}  {'subjects':>10}  {'outcomes':>10}"]
        lines += [f"  {s.what:<{width}}  {s.subjects:>10,}  {s.outcomes:>10,}" for s in flow]
        return "\n".join(lines)

    def __str__(self) -> str:
        return f"{self.overview()}\n\n{self.preview}".rstrip()

    __repr__ = __str__


def _as_text(table: pd.DataFrame, *footnotes: str) -> str:
    return "\n".join([table.to_string(index=False), *footnotes])
