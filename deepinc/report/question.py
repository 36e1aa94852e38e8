"""Puts the causal question into words, for each kind of intervention and of treatment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.estimation.policies.maps import RiskRatio, Shift
from deepinc.estimation.policies.tilt import Arm, Tilt, Toward
from deepinc.report import text
from deepinc.results.record import Record

_MODIFIED_POLICY = "a modified treatment policy (Díaz, Williams, Hoffman and Schenck, 2023)"


@dataclass(frozen=True, eq=False)
class Question:
    """The wording for an incremental intervention. Subclasses word the other policies.

    `kind` names the intervention for the Methods, and `positivity` says what it must assume.
    A phrase for what was done is written to follow the word "had".
    """

    record: Record
    kind = (
        "an incremental propensity score intervention (Kennedy, 2019; Kim, Kennedy and Naimi, 2021)"
    )
    positivity = "treatment positivity for δ = 0 or ∞"

    @property
    def treatment(self) -> str:
        return text.role_name(self.record, "treatment")

    @property
    def odds(self) -> str:
        return treatment_words(self.record).odds

    @property
    def scale_note(self) -> str:
        """A sentence on what the notable values of delta mean."""
        return f"δ = {self.record.grid.policy.null:g} is treatment as it is."

    def following(self, rule: str, delta: float) -> str:
        """Say what was done under one of several rules, at this delta."""
        one = self.record.each_rule[self.record.grid.rules.index(rule)]
        return question(one).at(delta)

    @property
    def title(self) -> str:
        """The report's heading."""
        return f"What if the odds of treatment ({self.treatment}) had been different?"

    @property
    def axis(self) -> str:
        """The label of an axis of deltas."""
        return f"δ, the factor on the {self.odds}"

    @property
    def strategy(self) -> str:
        """What was done, with δ left as a symbol."""
        return f"each subject's {self.odds} been multiplied by δ {text.scope(self.record)}"

    def at(self, delta: float) -> str:
        """Say what was done at this delta, and when."""
        return f"{self._intervention(delta)} {text.scope(self.record)}"

    def _intervention(self, delta: float) -> str:
        if delta in (0, np.inf):
            return f"{treatment_words(self.record).extremes[int(delta > 0)]} ({self.treatment})"
        return f"the {self.odds} ({self.treatment}) been {_multiplied(delta)}"


class _RuleQuestion(Question):
    """The wording for raising the odds of following a dynamic rule."""

    kind = (
        "an incremental intervention towards a dynamic regime, which δ = ∞ reaches (Kennedy, 2019; "
        "Kim, Kennedy and Naimi, 2021)"
    )
    odds = "odds of following the rule"

    @property
    def rules(self) -> str:
        toward = self.record.settings.toward
        rules = toward if isinstance(toward, dict) else {"": toward}
        listed = [f"{name} ({rule})" if name else f"“{rule}”" for name, rule in rules.items()]
        return f"the rule {' or the rule '.join(listed)} for {self.treatment}"

    @property
    def title(self) -> str:
        return f"What if {self.rules} had been followed more often?"

    @property
    def strategy(self) -> str:
        scope = text.scope(self.record)
        return f"each subject's odds of following {self.rules} been multiplied by δ {scope}"

    def _intervention(self, delta: float) -> str:
        if delta in (0, np.inf):
            return f"{'everyone' if delta else 'nobody'} followed {self.rules}"
        return f"the odds of following {self.rules} been {_multiplied(delta)}"


class _ArmQuestion(Question):
    """The wording for the arms of a target trial."""

    kind = (
        "a target trial (Hernán and Robins, 2016) with an incremental intervention on adherence "
        "(Kennedy, 2019; Kim, Kennedy and Naimi, 2021), which runs from intention to treat at "
        "δ = 1 to per protocol at δ = ∞"
    )
    positivity = "that everyone could have started each arm and, for δ = ∞, have kept to it"
    axis = "δ, the factor on the odds of adhering: 1 is intention to treat, and ∞ per protocol"
    scale_note = "δ = 1 is intention to treat, and δ = ∞ is per protocol."

    @property
    def arms(self) -> str:
        """The arms by name, each with its rule unless that is just the name."""
        rules = self.record.settings.arms.items()
        listed = [n if rule.strip("'\"") == n else f"{n} ({rule})" for n, rule in rules]
        return " or ".join(listed)

    @property
    def title(self) -> str:
        first, *others = self.record.settings.rule_names
        return f"A target trial of {' and '.join(others)} against {first}"

    @property
    def strategy(self) -> str:
        return (
            f"everyone started one arm, {self.arms}, at time zero, and had their odds of adhering "
            f"to it been multiplied by δ {text.scope(self.record)}"
        )

    def following(self, rule: str, delta: float) -> str:
        started = f"everyone started the arm {rule}"
        if delta == 1:
            return f"{started} and then gone on as people do (intention to treat)"
        limited = self.record.settings.window or self.record.settings.only
        scope = f" {text.scope(self.record)}" if limited else ""
        if delta == np.inf:
            return f"{started} and kept to it{scope} (per protocol)"
        return f"{started}, with their odds of keeping to it {_multiplied(delta)}{scope}"


class _GenericQuestion(Question):
    """The wording for any other policy, taken from its `action`."""

    kind, axis = "a stochastic intervention", "δ"
    positivity = "treatment positivity wherever the policy needs it"

    @property
    def title(self) -> str:
        return f"What if the treatment ({self.treatment}) had been different?"

    @property
    def strategy(self) -> str:
        return f"{self.record.grid.policy.action} {text.scope(self.record)}"

    def _intervention(self, delta: float) -> str:
        return self.record.grid.policy.action.replace("δ", f"{delta:g}")


class _RiskRatioQuestion(Question):
    """The wording for multiplying the probability of treatment."""

    kind, positivity = _MODIFIED_POLICY, "treatment positivity wherever the policy sends subjects"
    axis = "δ: times the chance of treatment below 1, and dividing that of none above"

    @property
    def title(self) -> str:
        return f"What if the chance of treatment ({self.treatment}) had been different?"

    @property
    def strategy(self) -> str:
        return (
            "each subject's chance of treatment been multiplied by δ, for δ below 1, or their "
            f"chance of none been divided by δ, for δ above 1, {text.scope(self.record)}"
        )

    def _intervention(self, delta: float) -> str:
        if delta in (0, np.inf):
            return super()._intervention(delta)
        if delta < 1:
            return f"the chance of treatment ({self.treatment}) been {_multiplied(delta)}"
        return f"the chance of going without treatment ({self.treatment}) been divided by {delta:g}"


class _ShiftQuestion(Question):
    """The wording for shifting each dose."""

    kind, positivity = _MODIFIED_POLICY, _RiskRatioQuestion.positivity

    @property
    def title(self) -> str:
        return f"What if each dose ({self.treatment}) had been higher or lower?"

    @property
    def axis(self) -> str:
        return f"δ, the shift of {self.treatment} in {self._units}"

    @property
    def strategy(self) -> str:
        return f"each dose been shifted by δ {self._units}{self._limits} {text.scope(self.record)}"

    @property
    def _units(self) -> str:
        scale = self.record.panel.scale
        return "levels" if scale.levels else f"units of {scale.unit:g}"

    @property
    def _limits(self) -> str:
        limits = self.record.settings.limits
        within = f"the range from {limits[0]} to {limits[1]}" if limits else "the doses seen"
        return f", unless that would leave {within},"

    def _intervention(self, delta: float) -> str:
        scale = self.record.panel.scale
        size = f"{abs(delta) * scale.unit:g}"
        if scale.levels:
            size += " level" if abs(delta) == 1 else " levels"
        way = "higher" if delta > 0 else "lower"
        return f"each dose ({self.treatment}) been {size} {way}{self._limits}"


_QUESTIONS = {
    Tilt: Question,
    Toward: _RuleQuestion,
    Arm: _ArmQuestion,
    RiskRatio: _RiskRatioQuestion,
    Shift: _ShiftQuestion,
}


def question(record: Record) -> Question:
    """Return the wording for a record's policy."""
    return _QUESTIONS.get(type(record.grid.policy), _GenericQuestion)(record)


def _multiplied(delta: float) -> str:
    return {2: "doubled", 0.5: "halved"}.get(delta, f"multiplied by {delta:g}")


@dataclass(frozen=True)
class TreatmentWords:
    """Phrases that depend on the kind of treatment. The defaults are for a yes or no."""

    odds: str = "odds of treatment"  # what delta multiplies
    amount: str = "share treated"
    arms: tuple[str, str] = ("untreated", "treated")  # where two groups are compared
    contrast: str = "treated minus untreated"
    extremes: tuple[str, str] = ("nobody been treated", "everyone been treated")  # after "had"
    higher: str = "treated"  # after "those", against the others
    any_arm: str = "either treatment"
    per_unit: str = ""


def treatment_words(record: Record) -> TreatmentWords:
    """Return the phrases for a record's treatment: a yes or no, two doses or many."""
    layout, doses = record.origin.layout, record.panel.doses
    if not (doses or layout.doses or layout.dose_unit):
        return TreatmentWords()
    if doses is None:  # two doses are analysed as a yes or no, but the lower is not "untreated"
        return TreatmentWords(
            "odds of the higher dose",
            "share on the higher dose",
            arms=("lower dose", "higher dose"),
            extremes=("everyone had the lower dose", "everyone had the higher dose"),
        )
    lower, gap = f"a dose {doses.unit:g} lower", f"{doses.unit:g}"
    if doses.levels:
        lower, gap = "the level below", "one level"
    return TreatmentWords(
        odds=f"odds of any dose against {lower}",
        amount="mean dose level" if doses.levels else "mean dose",
        arms=doses.groups,
        contrast="higher minus lower dose",
        extremes=(
            f"everyone had the dose {doses.name(0)}",
            f"everyone had the dose {doses.name(-1)}",
        ),
        higher=f"with a dose {gap} higher",
        any_arm="any dose",
        per_unit=" for each unit of dose",
    )
