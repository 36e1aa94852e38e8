"""A table as deepinc understood it: the panel, and the audit of how it was read."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import MUCH_SET_ASIDE, Audit
from deepinc.data.codes import FEWEST_CARRIERS, carriers
from deepinc.data.panel import Panel

COUNTS_KEY = (
    "Subjects leave before or after a step's outcome, or end with a terminal event. Those cut at a "
    "gap in their visits are among those who leave."
)
PROFILES_KEY = "Times and values run from the 1st to the 99th percentile, and lengths are medians."
VALUES_KEY = (
    "A value is used by the first decision at or after its time, unless a later one has replaced "
    "it. Those outside came too late for the last step of their subject, or that one is set aside."
)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    panel: Panel
    audit: Audit
    preview: str = ""  # a few subjects' rows, before and after they became steps
    others: Study | None = None  # with pretrain=true, those whom the criteria leave out
    shared: Study | None = None  # if this is the study of one outcome, that of them all

    @property
    def account(self) -> Audit:
        """The name that `audit` had in release 0.1."""
        return self.audit

    def each_outcome(self) -> list[Study]:
        """The study of each outcome alone. Controls are not among them."""
        if self.panel.outcomes is None:
            return [self]
        return [
            Study(self.panel.for_outcome(k), self.audit.for_outcome(endpoint.name), shared=self)
            for k, endpoint in enumerate(self.panel.endpoints)
            if not endpoint.control
        ]

    @property
    def terms(self) -> list[list[tuple[str, str]]]:
        """For the baseline and then the covariates, each array column's source and level."""
        widths = {
            "baseline": self.panel.baseline.shape[1],
            "covariate": self.panel.covariates.shape[2],
        }
        # Format 1 kept no such names.
        numbered = [
            [(f"{role} {j + 1}", "") for j in range(width)] for role, width in widths.items()
        ]
        return [[(name, level) for name, level in part] for part in self.audit.terms] or numbered

    @cached_property
    def rare_terms(self) -> set[tuple[str, str]]:
        """The categories that so few subjects have that naming one could identify them."""
        arrays, found = (self.panel.baseline, self.panel.covariates), set()
        for terms, values in zip(self.terms, arrays, strict=True):
            widths = Counter(name for name, _ in terms)
            found |= {
                term
                for j, term in enumerate(terms)
                if widths[term[0]] > 1 and carriers(values[..., j, None]) < FEWEST_CARRIERS
            }
        return found

    def counts(self) -> pd.DataFrame:
        """A row for each step. Those `cut` at a gap are among those who leave."""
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
        how = dict.fromkeys(totals, "sum") | dict.fromkeys(("present", "treated"), "first")
        how |= {"outcome_recorded": "last"} | ({"missed": "first"} if "missed" in how else {})
        whole = pd.DataFrame(totals).groupby(np.arange(panel.steps) // panel.parts).agg(how)
        whole.insert(0, "time", panel.reported_times)
        return whole.reset_index(drop=True)

    def _recorded_in_whole_steps(self) -> Array:
        """(n, T). In a divided step, an earlier part's terminal event counts at the last part."""
        panel = self.panel
        return (
            panel.observed & panel.present[:, np.arange(panel.steps) // panel.parts * panel.parts]
        )

    def profiles(self) -> pd.DataFrame:
        """For each definition: the middle 98% of its times and values, and two median lengths."""
        names = ["definition", "times", "values", "supply", "time to the next"]
        table = pd.DataFrame(self.audit.cutting.profiles, columns=names)
        return table.loc[:, (table != "").any()]

    def placed(self) -> pd.DataFrame:
        """The shares that the steps place rightly: as they were given, and as they are used."""
        rows = [
            (what, f"{given:.1%}", f"{used:.1%}")
            for what, _, given, used in self.audit.cutting.placed
        ]
        table = pd.DataFrame(rows, columns=["placed rightly", "as given", "as used"])
        return table if self.panel.parts > 1 else table.drop(columns="as given")

    def matches(self) -> pd.DataFrame:
        """For each definition, its records and subjects, and the records that are not used."""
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
        """For each sequential trial: those at risk, those whom each criterion removes, the rest."""
        return pd.DataFrame(self.audit.cutting.trials)

    def values(self) -> pd.DataFrame:
        """What became of each column's values."""
        rows = [(name, sum(fates), *fates) for name, *fates in self.audit.cutting.values]
        return pd.DataFrame(rows, columns=["values of", "recorded", "used", "replaced", "outside"])

    def overview(self) -> str:
        """All but the preview, so it holds no subject's rows."""
        audit, panel = self.audit, self.panel
        width = max(len(name) for name, _, _ in audit.columns)
        short = {"outcome_recorded": "recorded", "leave_before_outcome": "leave before"}
        counts = self.counts().rename(columns=short | {"leave_after_outcome": "leave after"})
        lines = [f"Warning: {finding.message}\n" for finding in audit.found(MUCH_SET_ASIDE)]
        steps, parts = len(counts), f" of {panel.parts} parts each" * (panel.parts > 1)
        who = "subjects" if panel.trial is None else "entries into trials"
        lines += [f"{panel.n:,} {who}, {steps} step{'s' * (steps > 1)}{parts}", ""]
        lines += [f"  {name:<{width}}  {role:<10}  {kind}" for name, role, kind in audit.columns]
        if audit.unused:
            lines.append("  Unused: " + ", ".join(audit.unused))
        if audit.cutting.matches:
            lines += ["", self.matches().to_string(index=False)]
        if audit.cutting.profiles:
            lines += ["", self.profiles().to_string(index=False), PROFILES_KEY]
        if audit.flow:
            width = max(len(stage.what) for stage in audit.flow)
            lines += ["", f"  {'':<{width}}  {'subjects':>10}  {'outcomes':>10}"]
            lines += [
                f"  {s.what:<{width}}  {s.subjects:>10,}  {s.outcomes:>10,}" for s in audit.flow
            ]
        if audit.cutting.trials:
            lines += ["", self.trials().to_string(index=False)]
        if audit.cutting.steps:
            lines += ["", audit.cutting.steps]
        for table, key in ((self.placed(), []), (self.values(), [VALUES_KEY])):
            lines += ["", table.to_string(index=False), *key] if len(table) else []
        return "\n".join([*lines, "", counts.to_string(index=False), COUNTS_KEY, *audit.notes])

    def __str__(self) -> str:
        return f"{self.overview()}\n\n{self.preview}".rstrip()

    __repr__ = __str__
