"""Every setting of a fit that is not about reading the table, with its one default."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from deepinc.data.arrays import as_list
from deepinc.data.columns.values import label
from deepinc.data.layout import one_or_several
from deepinc.data.panel import Panel
from deepinc.errors import (
    InputError,
    require_choice,
    require_flag,
    require_known,
    require_number,
)
from deepinc.estimation.contrasts import SCALES
from deepinc.estimation.estimators import ESTIMATORS
from deepinc.estimation.estimators.efficient import Estimator
from deepinc.estimation.inference import require_level
from deepinc.estimation.memory.fading import Fading
from deepinc.estimation.policies import INTERVENTIONS
from deepinc.estimation.policies.policy import Policy
from deepinc.estimation.policies.tilt import Arm, Toward
from deepinc.estimation.sensitivity import PARAMETERS
from deepinc.estimation.weights import Bounds
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.options import MEMBERS, Design, LearnerOptions, Training
from deepinc.learners.protocol import Learner, Unsaved
from deepinc.learners.registry import LEARNERS, make_learner
from deepinc.learners.study import StudyLearner
from deepinc.settings.descriptions import (
    USERS_KEYS,
    as_json,
    describe_encoder,
    describe_learner,
    describe_training,
    flatten,
    spelled_out,
)

DEFAULT_DELTAS = Policy.default_deltas
_MOST_DELTAS, _MOST_RULES = 500, 20
Options = TypeVar("Options")


@dataclass(frozen=True)
class Settings:
    """The settings of a fit, checked and put into one form.

    Each field is an argument of `fit`, and has the same name on the command line.
    """

    deltas: Any = None
    horizons: Any = "all"
    window: Any = None
    only: str | None = None
    by: Any = None  # a column, or several
    against: Any = None
    scale: str = "difference"
    level: float = 0.95
    draws: int = 10_000
    estimator: str = "efficient"
    learner: Any = None  # the ensemble, unless network.base selects "neural"
    encoder: Any = "gru"
    trainer: Any = field(default_factory=Training)
    folds: int = 5
    repeats: int = 1
    resamples: int = 200
    cap: bool | str = True  # or "history": on the earlier steps' weights alone, under any policy
    floor: float = 0.01
    seed: int = 0
    network: Any = field(default_factory=Design)
    lags: int | None = None
    memory: int | None = None
    confounding: float = 0.0
    dropout: float = 0.0
    labels: Any = None
    toward: Any = None
    intervention: str = "odds"
    limits: Any = None
    members: Any = MEMBERS
    pretrain: bool = False  # first pretrain an encoder on those whom the criteria leave out
    arms: Any = None

    def __post_init__(self) -> None:
        require_choice("estimator", self.estimator, ESTIMATORS)
        require_choice("intervention", self.intervention, INTERVENTIONS)
        require_choice("scale", self.scale, SCALES)
        if isinstance(self.learner, str):
            require_choice("learner", self.learner, LEARNERS)
        for name, (low, high) in _WHOLE.items():
            require_number(name, getattr(self, name), low, high, whole=True)
            object.__setattr__(self, name, int(getattr(self, name)))
        if self.lags is not None:
            require_number("lags", self.lags, 0, 100_000, whole=True)
        if self.memory is not None:
            require_number("memory", self.memory, 1, 1000, whole=True)
            object.__setattr__(self, "memory", int(self.memory))
            if self.estimator != "efficient":
                raise InputError(
                    f"memory does not work with estimator={self.estimator}. Use the default "
                    "estimator, or leave memory out."
                )
        for name in PARAMETERS:
            require_number(name, getattr(self, name), -1e100, 1e100)
            object.__setattr__(self, name, float(getattr(self, name)))
        if self.sensitivity:
            self.chosen_estimator.require_sensitivity()
        require_level(self.level)
        require_number("floor", self.floor, 1e-6, 0.5)
        if not isinstance(self.only, str | int | None):
            raise InputError(
                f"only must be a column, or a rule as text. It cannot be {self.only!r}."
            )
        if not isinstance(self.cap, bool) and self.cap != "history":
            raise InputError(f"cap must be true or false, or else history, not {self.cap!r}.")
        named = str(self.horizons) in ("all", "last")
        tidied = {
            "deltas": self._deltas(),
            "against": self.delta(self.policy.null if self.against is None else self.against),
            "toward": _rules("toward", self.toward),
            "arms": _arms(self.arms),
            "by": one_or_several(self.by),
            "limits": None if self.limits is None else _labels(self.limits),
            "horizons": self.horizons if named else _labels(self.horizons),
            "window": None if self.window is None else _labels(self.window),
            "encoder": _encoder(self.encoder),
            "labels": _names(self.labels),
            "members": _members(self.members),
            "trainer": build(Training, self.trainer, "trainer."),
            "network": build(Design, self.network, "network."),
        }
        for name, value in tidied.items():
            object.__setattr__(self, name, value)
        if self.window is not None and len(self.window) != 2:
            raise InputError(f"window must be [first time, last time], not {list(self.window)}.")
        self._require_one_intervention()
        self._require_one_learner()
        self.chosen_estimator.require({*self.deltas, self.against}, self.by is not None)

    @property
    def chosen_estimator(self) -> Estimator:
        return Fading() if self.memory else ESTIMATORS[self.estimator]

    @property
    def policy(self) -> Policy:
        """The kind of policy. The grid's also knows a shift's limits, and which rule it follows."""
        if self.arms is not None:
            return Arm()
        return INTERVENTIONS[self.intervention] if self.toward is None else Toward()

    @property
    def rules(self) -> dict[str, str]:
        """The text of each rule or arm, by the name of its setting."""
        given = {"toward": self.toward, "arms": self.arms}
        return flatten({name: rules for name, rules in given.items() if rules is not None})

    @property
    def rule_names(self) -> tuple[str, ...]:
        """The names of the arms, or of the rules in `toward` if they have names."""
        rules = self.arms or self.toward
        return tuple(rules) if isinstance(rules, dict) else ()

    def delta(self, value: Any) -> float:
        """Read one delta, and refuse it if this kind of policy cannot take it."""
        return read_delta(value, self.policy)

    def changed(self, changes: dict[str, Any]) -> Settings:
        """Return these settings with some changed.

        Another kind of intervention starts from its own defaults, and not from this one's.
        """
        has_rules = changes.get("toward") or changes.get("arms")
        kind = changes.get("intervention", "odds" if has_rules else self.intervention)
        has_arms = bool(changes.get("arms", None if changes.get("toward") else self.arms))
        if kind == self.intervention and has_arms == bool(self.arms):
            return replace(self, **changes)
        fresh: dict[str, Any] = dict.fromkeys(("deltas", "against", "toward", "arms", "limits"))
        return replace(self, **fresh | {"intervention": kind} | changes)

    @property
    def sensitivity(self) -> bool:
        """Whether this is a sensitivity analysis."""
        return bool(self.confounding or self.dropout)

    @property
    def learner_choice(self) -> Any:
        """`learner`, with its default worked out."""
        if self.learner is not None:
            return self.learner
        return "ensemble" if self.network.base == "auto" else "neural"

    @property
    def has_network(self) -> bool:
        """Whether the chosen learner has a network."""
        return "network" in self.chosen_learner().settings

    def chosen_learner(self) -> Learner:
        """Build the learner that these settings ask for."""
        return make_learner(self.learner_choice, self.learner_options())

    def learner_options(self) -> LearnerOptions:
        """Return those of the settings that a learner reads."""
        return LearnerOptions(self.encoder, self.network, self.trainer, self.lags, self.members)

    def fold_learner(self) -> StudyLearner:
        """The chosen learner, with all that the study's columns and design add to it."""
        return StudyLearner(self.chosen_learner(), self.learner_options(), bool(self.arms))

    def bounds(self, panel: Panel) -> Bounds:
        """Return the cap on the weights and the floor under the chances, for this panel."""
        bounds = self.chosen_estimator.bounds(panel.n, bool(self.cap), self.floor)
        return replace(bounds, through_step=self.cap != "history")

    def with_encoder(self, encoder: Any) -> Settings:
        """Put back an encoder of the user's own, which a run folder can only describe."""
        trained = describe_encoder(self.encoder)
        given = trained if encoder is None else describe_encoder(_encoder(encoder))
        if spelled_out({"": given}) != spelled_out({"": trained}):
            raise InputError(
                f"This run was trained with another encoder, or other code for it: "
                f"{trained.get('own', trained)}. Give that one, with those options."
            )
        return self if encoder is None else replace(self, encoder=encoder)

    def own_code(self) -> tuple[Any, ...]:
        """Return every setting that may hold code of the user's, and so can change a number."""
        trainer = self.trainer
        training = trainer.callbacks, trainer.optimizer, trainer.lr_scheduler, trainer.losses
        # The default learner keeps the name that it has in the digests of format 3.
        learner = "neural" if self.learner_choice == "ensemble" else self.learner_choice
        return self.encoder, learner, *training

    def record(self) -> dict[str, Any]:
        """Return the settings as plain values, for a run folder."""
        learner = describe_learner(self.learner_choice)
        parts = {
            "encoder": describe_encoder(self.encoder),
            "trainer": describe_training(self.trainer),
            "network": vars(self.network),
            "learner": learner,
        }
        return as_json(vars(self) | parts)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Settings:
        """Restore what `record` gave. The user's own code comes back as a description alone."""

        def restored(value: Any) -> Any:
            if not isinstance(value, dict):
                return value
            return (
                Unsaved(value["own"])
                if "own" in value
                else {k: restored(v) for k, v in value.items()}
            )

        return cls(**restored(record) | {key: record.get(key) for key in USERS_KEYS})

    def _deltas(self) -> tuple[float, ...]:
        if self.deltas is None:
            return self.chosen_estimator.default_deltas or self.policy.default_deltas
        return read_deltas(self.deltas, self.policy)

    def _require_one_learner(self) -> None:
        require_flag("pretrain", self.pretrain)
        if self.pretrain and self.network.init is not None:
            raise InputError(
                "pretrain=true makes an encoder, and network.init names one. Give only one of them."
            )
        if self.members != MEMBERS and self.learner_choice != "ensemble":
            raise InputError(
                "members chooses among the parts of learner=ensemble, which is not the learner "
                "here. Leave out members, or else learner and network.base."
            )
        if self.learner_choice == "ensemble" and self.network.base == "sparse":
            raise InputError(
                "In learner=ensemble the network is trained alone, so it cannot start from "
                "network.base=sparse. Leave that out, or give learner=neural."
            )

    def _require_one_intervention(self) -> None:
        if self.toward is not None and self.arms is not None:
            raise InputError("toward and arms each name rules to follow. Give only one of them.")
        if self.rules and self.intervention != "odds":
            raise InputError(
                f"{'arms' if self.arms else 'toward'} multiplies the odds of following a rule, and "
                f"intervention={self.intervention} asks another question. Give only one of them."
            )
        if self.arms and self.against != self.policy.null:
            raise InputError(
                "Each arm is set against the first, at the same delta. Leave against out, and list "
                "the reference arm first. result.contrast(against=...) compares deltas."
            )
        if self.arms and self.memory:
            raise InputError(
                "memory would forget the first step, at which the arms differ. Leave it out, and "
                "use a window= if the weights collapse."
            )
        if self.limits is not None and self.intervention != "shift":
            raise InputError("limits are for intervention=shift. Give that too, or leave them out.")
        if self.limits is not None and len(self.limits) != 2:
            raise InputError("limits must be [lowest dose, highest dose].")
        if self.intervention != "odds" and not self.chosen_estimator.models:
            raise InputError(
                f"estimator={self.estimator} compares those who followed a rule, and intervention="
                f"{self.intervention} has none. Use the default estimator."
            )


_WHOLE = {
    "folds": (2, 1000),
    "repeats": (1, 1000),
    "resamples": (10, 100_000),
    "draws": (100, 10_000_000),
    "seed": (0, 2**63),
}


def read_deltas(values: Any, policy: Policy = INTERVENTIONS["odds"]) -> tuple[float, ...]:
    """Return the distinct deltas in rising order, or refuse them."""
    deltas = sorted({read_delta(value, policy) for value in as_list(values)})
    if not 0 < len(deltas) <= _MOST_DELTAS:
        raise InputError(f"deltas must list 1 to {_MOST_DELTAS} values, as in [0.5, 1, 2].")
    return tuple(deltas)


def read_delta(value: Any, policy: Policy) -> float:
    """Return one delta as a number, or refuse it if the policy cannot take it."""
    delta = np.inf if str(value).lower() == "inf" else value
    delta = float(delta) if isinstance(delta, Real) and not isinstance(delta, bool) else np.nan
    if policy.lowest < 0 and not np.isfinite(delta):
        raise InputError(f"A shift is a number of units, as in [-1, 0, 1]. It cannot be {value!r}.")
    if not delta >= policy.lowest:
        raise InputError(
            f"A delta multiplies the odds of treatment, so it cannot be {value!r}. Give numbers "
            "from 0 (never treat) to inf (always treat); 0.5 halves the odds. To lower a dose, "
            "give intervention=shift."
        )
    return delta + 0.0  # not -0


def build(kind: type[Options], options: Any, prefix: str = "") -> Options:
    """Build a dataclass of options from a mapping, with a hint for a mistyped name."""
    if isinstance(options, kind):
        return options
    if not isinstance(options, Mapping):
        raise InputError(f"{prefix.rstrip('.')} must be a mapping of settings, not {options!r}.")
    require_known(options, [f.name for f in fields(kind)], prefix)  # type: ignore[arg-type]
    return kind(**options)


def _labels(times: Any) -> tuple[str, ...]:
    return tuple(label(time).removesuffix(" 00:00:00") for time in as_list(times))


def _members(given: Any) -> tuple[str, ...]:
    """Return the members in their usual order, so that one ensemble has one spelling."""
    names = as_list(given)
    if not names:
        raise InputError(f"members must list one or more of {', '.join(MEMBERS)}.")
    for name in names:
        require_choice("members", name, MEMBERS)
    return tuple(name for name in MEMBERS if name in names)


def _names(labels: Any) -> dict[str, str] | None:
    try:
        return {str(name): str(text) for name, text in dict(labels or {}).items()} or None
    except (TypeError, ValueError):
        raise InputError(
            "labels must map columns to their names, as in labels={'sbp': 'Systolic pressure "
            "(mmHg)'}, or labels.sbp=... on the command line."
        ) from None


def _arms(arms: Any) -> dict[str, str] | None:
    """Return the arms as rules by name. A level becomes the rule that always advises it."""
    if arms is None:
        return None
    if isinstance(arms, list | tuple) and not any(isinstance(arm, list) for arm in arms):
        quotes = {name: '"' if "'" in name else "'" for name in map(label, arms)}
        arms = {name: quote + name + quote for name, quote in quotes.items()}
    rules = _rules("arms", arms)
    if not isinstance(rules, dict) or len(rules) < 2:
        raise InputError(
            "arms must list two or more levels of the treatment, as in [old, new], or map names "
            "to rules, as in {early: sbp > 130, late: sbp > 150}. The first is the reference."
        )
    return rules


def _rules(setting: str, toward: Any) -> str | dict[str, str] | None:
    def text(rule: Any) -> str:
        if isinstance(rule, str | Real) and label(rule):
            return rule if isinstance(rule, str) else label(rule)
        raise InputError(
            f"{setting} must be a rule as text, as in 'sbp > 140', or map up to {_MOST_RULES} "
            f"names to rules. It cannot hold {rule!r}."
        )

    if isinstance(toward, list) and all(isinstance(p, list) and len(p) == 2 for p in toward):
        toward = dict(toward)  # as the command line sends them
    if isinstance(toward, Mapping) and 0 < len(toward) <= _MOST_RULES:
        return {str(name): text(rule) for name, rule in toward.items()}
    return None if toward is None else text(toward)


def _encoder(choice: Any) -> Any:
    if isinstance(choice, str):
        choice = {"name": choice}
    if isinstance(choice, Mapping):
        options = dict(choice)
        name = options.pop("name", None)
        require_choice("encoder", name, ENCODERS)
        return build(ENCODERS[name], options, "encoder.")
    if choice in ENCODERS.values():
        return choice()
    built = hasattr(choice, "state_dict") and not isinstance(choice, type)
    if built or not (callable(choice) or isinstance(choice, Unsaved)):
        raise InputError(
            "encoder must be a name, or a class or function that builds a fresh module from the "
            "width of its input. Pass the class, not an instance."
        )
    return choice
