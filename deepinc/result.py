"""The result of a fit: the public face of its record."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from deepinc.data.arrays import Label
from deepinc.errors import InputError
from deepinc.report.summary import card, summary
from deepinc.report.text import chosen_step
from deepinc.results.analysis import reanalyse
from deepinc.results.average import average_table
from deepinc.results.balance import balance_table
from deepinc.results.codes import code_table
from deepinc.results.findings import finding_table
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
        return self._record.labelled(self._record.estimates)

    def contrast(
        self,
        against: float | None = None,
        scale: str | None = None,
        *,
        group: Label | None = None,
        rule: str | None = None,
    ) -> pd.DataFrame:
        """Each delta against another (the null, unless the fit said otherwise), with its own band.

        With `group` or `rule`, each other subgroup or rule is set against that one, at the same
        delta. `scale` is "difference", "ratio" or "odds_ratio". `p_value` is pointwise.
        """
        record, settings = self._record, self._record.settings
        if sum(choice is not None for choice in (against, group, rule)) > 1:
            raise InputError(
                "against, group and rule each name a reference. Give only one of them."
            )
        against, scale = self._reference(against, scale)
        if group is not None:
            return record.labelled(group_contrasts(record, group, scale))
        if rule is not None:
            return record.labelled(rule_contrasts(record, rule, scale))
        if (against, scale) == (settings.against, settings.scale):
            return record.labelled(record.contrasts)
        return record.labelled(contrast_table(record, record.estimates, against, scale)[0])

    def average(self, against: float | None = None, scale: str | None = None) -> pd.DataFrame:
        """Each curve's mean over time or, for an event, the restricted mean time lost to it.

        The columns that start with `contrast` set each delta against another, as `contrast` does.
        """
        against, scale = self._reference(against, scale)
        if scale == "odds_ratio" and self._record.panel.kind == "risk":
            raise InputError("A time lost has no odds. Give scale='difference' or scale='ratio'.")
        return average_table(self._record, against, scale)

    def _reference(self, against: float | None, scale: str | None) -> tuple[float, str]:
        settings = self._record.settings
        require_scale(scale := settings.scale if scale is None else scale, self._record.panel)
        return settings.against if against is None else settings.delta(against), scale

    def tests(self) -> pd.DataFrame:
        """p-values over all reliable cells at once: no effect, a flat curve, equal subgroups.

        With `memory`, the test of no lasting effects is among them.
        """
        return self._record.tests.copy()

    def diagnostics(self) -> pd.DataFrame:
        """For each row of `tidy`, the weights behind it and the reason if it is not reliable."""
        return self._record.asked(self._record.diagnostics)

    def counts(self) -> pd.DataFrame:
        """Who was present, treated and lost at each step."""
        return self._record.study.counts()

    def scores(self) -> pd.DataFrame:
        """Each head's out-of-fold loss, and its skill against a constant.

        `network_gain` is the skill that the network added to the rest, and 0 if it was not used.
        Each member of an ensemble has the loss that it would have alone, and its weight.
        `pretraining_gain` is the skill that a pretrained encoder's state added to the regressions.
        An estimator that holds nobody out is scored in sample, and a `sample` column says so.
        """
        return labelled_scores(self._record.scores, self._record.settings)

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
        return balance_table(self._record)

    def predictions(self) -> pd.DataFrame:
        """A row for each subject and step, with its fold and each head's out-of-fold prediction."""
        return prediction_table(self._record)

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

    def plot(self, kind: str = "curve", time: Label | None = None, ax: Axes | None = None) -> Axes:
        """Draw the "curve" or "contrast" at one time, or the effect over "time" or a "modifier"."""
        from deepinc.report.curves import plot  # matplotlib is slow to import

        return plot(self._record, kind, time, ax)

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
        of the difference to 0. A value is infinite if no amount would do it.
        """
        return tipping_table(self._record)

    def benchmarks(self, time: Label | None = None) -> pd.DataFrame:
        """For each covariate, about what `confounding` and `dropout` would be were it hidden.

        Earlier treatments and earlier outcomes have rows too. All are for the outcome at one time,
        which by default is that of the summary.
        """
        return benchmark_table(self._record.each_rule[0], chosen_step(self._record, time))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the run folder. One that holds another run is refused."""
        from deepinc.runs.folder import RunFolder
        from deepinc.runs.outputs import write_run  # it draws the figures

        return write_run(self._record, RunFolder(Path(folder)))

    def _repr_html_(self) -> str:
        return card(self._record)

    def __repr__(self) -> str:
        return self.summary()
