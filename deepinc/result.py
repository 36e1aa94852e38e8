"""The result of a fit: the public face of its record."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from deepinc.data.arrays import Label
from deepinc.errors import InputError, require_choice
from deepinc.estimation.contrasts import SCALES
from deepinc.report.primary import chosen_step
from deepinc.report.summary import card, summary
from deepinc.results.analysis import reanalyse
from deepinc.results.average import average_table
from deepinc.results.balance import balance_table
from deepinc.results.codes import code_table
from deepinc.results.controls import control_table
from deepinc.results.findings import finding_table
from deepinc.results.measures import measure_table
from deepinc.results.question import require_scale
from deepinc.results.record import Record
from deepinc.results.scores import labelled_scores, out_of_fold_loss
from deepinc.results.sensitivity import benchmark_table, tipping_table
from deepinc.results.subjects import prediction_table, representation_table, require_folds
from deepinc.results.tables import contrast_table, group_contrasts, rule_contrasts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Incremental effect curves with their confidence bands. Made by `fit`, `load` and `pool`."""

    _record: Record

    def tidy(self) -> pd.DataFrame:
        """A row for each time and delta: the estimate, its pointwise interval and uniform band.

        The columns are `time`, `delta`, `estimate`, `std_error`, `conf_low`, `conf_high`,
        `band_low`, `band_high`, `ess` (the effective sample size) and `reliable`.
        """
        return self._each(lambda record: record.labelled(record.estimates))

    def _each(self, table: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
        return self._record.by_outcome(table)

    def contrast(
        self,
        against: float | None = None,
        scale: str | None = None,
        *,
        group: Label | None = None,
        rule: str | None = None,
    ) -> pd.DataFrame:
        """Each delta against another (the null, unless the fit said otherwise), with its own band.

        With `arms`, each arm is instead set against the first, at the same delta. With `group` or
        `rule`, each other subgroup or rule is set against that one. `scale` is "difference",
        "ratio", "odds_ratio" or "hazard_ratio". `p_value` is pointwise.
        """
        if sum(choice is not None for choice in (against, group, rule)) > 1:
            raise InputError(
                "against, group and rule each name a reference. Give only one of them."
            )
        reference, chosen = self._reference(against, scale)

        def table(record: Record) -> pd.DataFrame:
            if group is not None:
                return record.labelled(group_contrasts(record, group, chosen))
            if rule is not None:
                return record.labelled(rule_contrasts(record, rule, chosen))
            if (reference, chosen) == (record.reference, record.settings.scale):
                return record.shown(record.contrasts)
            rows = contrast_table(record, record.estimates, reference, chosen)[0]
            return record.shown(rows) if reference is None else record.labelled(rows)

        return self._each(table)

    def measures(self) -> pd.DataFrame:
        """For a 0/1 outcome, each contrast as a risk difference, a risk ratio and a hazard ratio.

        Between arms, or between always and never treating, it also has the `e_value` and the
        number needed to treat, `nnt`, which is negative for a harm. Each has its pointwise limits.
        """
        suitable = [one for one in self._record.each_outcome if one.panel.kind != "continuous"]
        first, *further = suitable or [self._record]
        return replace(first, further=tuple(further)).by_outcome(measure_table)

    def controls(self, scale: str = "difference") -> pd.DataFrame:
        """Each negative control's contrasts at the last time, which should all be null.

        The last row, "(all)", has the `p_value` of the one test of them all.
        """
        require_choice("scale", scale, SCALES)
        return control_table(self._record, scale)

    def average(self, against: float | None = None, scale: str | None = None) -> pd.DataFrame:
        """Each curve's mean over time or, for an event, the restricted mean time lost to it.

        The columns that start with `contrast` set each delta against another, as `contrast` does.
        """
        reference, chosen = self._reference(against, scale)
        if chosen not in ("difference", "ratio") and self._record.panel.kind == "risk":
            raise InputError(
                "A time lost has no odds and no hazard. Give scale='difference' or scale='ratio'."
            )
        return self._each(lambda record: average_table(record, reference, chosen))

    def _reference(self, against: float | None, scale: str | None) -> tuple[float | None, str]:
        settings = self._record.settings
        scale = settings.scale if scale is None else scale
        for record in self._record.each_outcome:
            require_scale(scale, record.panel)
        return self._record.reference if against is None else settings.delta(against), scale

    def tests(self) -> pd.DataFrame:
        """p-values over all reliable cells at once: no effect, a flat curve, equal subgroups.

        With `memory` or `controls`, the test of that is among them.
        """
        return self._each(lambda record: record.tests.copy())

    def diagnostics(self) -> pd.DataFrame:
        """For each row of `tidy`, the weights behind it and the reason if it is not reliable."""
        return self._each(lambda record: record.asked(record.diagnostics))

    def counts(self) -> pd.DataFrame:
        """Who was present, treated and lost at each step."""
        return self._each(lambda record: record.study.counts())

    def scores(self) -> pd.DataFrame:
        """Each head's out-of-fold loss, and its skill against a constant.

        `network_gain` is the skill that the network added to the rest, and 0 if it was not used.
        Each member of an ensemble has the loss that it would have alone, and its weight.
        `pretraining_gain` is the skill that a pretrained encoder's state added to the regressions.
        An estimator that holds nobody out is scored in sample, and a `sample` column says so.
        """
        return self._each(lambda record: labelled_scores(record.scores, record.settings))

    @property
    def loss(self) -> float:
        """The sum of the heads' out-of-fold losses, or NaN: choose between learners by this."""
        return out_of_fold_loss(self._record.scores, self._record.settings)

    @property
    def warnings(self) -> list[str]:
        """The text and the remedy of each finding."""
        return self._record.warnings

    def findings(self) -> pd.DataFrame:
        """A row for each warning, with its `key`, `severity`, `text` and `remedy`.

        A "serious" finding says that the numbers are probably wrong. `cells` lists the rows of
        `tidy` that the finding marks as not reliable.
        """
        return finding_table(self._record)

    def balance(self) -> pd.DataFrame:
        """The summaries of the history that best predict treatment or leaving after weighting."""
        require_folds(self._record)
        return self._each(balance_table)

    def predictions(self) -> pd.DataFrame:
        """A row for each subject and step, with its fold and each head's out-of-fold prediction."""
        return self._record.by_outcome(prediction_table, "outcome_name")

    def representations(self, fold: int = 1, repeat: int = 1, encoder: Any = None) -> pd.DataFrame:
        """z for the rows that this fold held out. Folds and repeats count from 1.

        Each fold has a network of its own, so z cannot be compared across folds.
        """
        return representation_table(self._record, fold, repeat, encoder)

    def code_groups(self, fold: int = 1) -> pd.DataFrame:
        """The groups of codes that this fold learned, with the leading codes of each.

        `treatment` and `outcome` are the differences in the chance of treatment and in the outcome
        that go with having had a code of the group, given the other groups and the recent history.
        """
        return code_table(self._record, fold)

    def summary(self) -> str:
        """The finding in a sentence, a short table, the tests and any warnings."""
        return summary(self._record)

    def plot(
        self,
        kind: str = "curve",
        time: Label | None = None,
        ax: Axes | None = None,
        *,
        outcome: str | None = None,
    ) -> Axes:
        """Draw the "curve" or "contrast" at one time, or the effect over "time" or a "modifier".

        Of several outcomes it draws the first, or the `outcome` that is named.
        """
        from deepinc.report.curves import plot  # matplotlib is slow to import

        records = {record.outcome: record for record in self._record.each_outcome}
        require_choice("outcome", outcome or self._record.outcome, records)
        return plot(records[outcome or self._record.outcome], kind, time, ax)

    def estimate(self, *, jobs: int = 1, encoder: Any = None, **changes: Any) -> Result:
        """A new result for other deltas, horizons or rules, from the models already trained.

        A loaded run with an encoder of your own needs that `encoder` again.
        """
        return Result(reanalyse(self._record, changes, encoder, jobs))

    def sensitivity(self, confounding: float = 0.0, dropout: float = 0.0) -> Result:
        """The result had the assumptions failed by these amounts, in the outcome's units.

        `confounding`: at each step, among people with the same history, the treated would have had
        an outcome higher by this than the untreated, under either treatment. `dropout`: those whose
        outcome was lost have it higher by this than missing at random predicts. No network is
        trained, and the amounts replace any that this result already has.
        """
        self._record.require_sensitivity()
        return self.estimate(confounding=confounding, dropout=dropout)

    def tipping(self) -> pd.DataFrame:
        """For each time and delta, the `confounding` and the `dropout` that would undo the effect.

        The columns that end in `_interval` give the least that would bring the pointwise interval
        of the difference to 0. A value is infinite if no amount would do it. Among treatments
        with no order, `confounding` is NaN for all but the second arm.
        """
        return self._each(tipping_table)

    def benchmarks(self, time: Label | None = None) -> pd.DataFrame:
        """For each covariate, about what `confounding` and `dropout` would be were it hidden.

        Earlier treatments and earlier outcomes have rows too. All are for the outcome at one time,
        which by default is that of the summary.
        """
        return self._each(lambda one: benchmark_table(one.each_rule[0], chosen_step(one, time)))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the run folder. One that holds another run is refused."""
        from deepinc.runs.folder import RunFolder
        from deepinc.runs.outputs import write_run  # it draws the figures

        return write_run(self._record, RunFolder(Path(folder)))

    def _repr_html_(self) -> str:
        return card(self._record)

    def __repr__(self) -> str:
        return self.summary()
