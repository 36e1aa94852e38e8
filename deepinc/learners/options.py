"""The settings of the learners, most of which are for the network and its training."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from deepinc.errors import InputError, require_choice, require_flag, require_number
from deepinc.learners.protocol import Unsaved, short_digest

# Given the width of its input, builds a causal module from (batch, T, width) to (batch, T, any).
Encoder = Callable[[int], Any]
MEMBERS = ("sparse", "trees", "network")  # of an ensemble, from the simplest
OPTIMIZERS = {"adamw": "AdamW", "adam": "Adam", "sgd": "SGD", "rmsprop": "RMSprop"}
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_USUAL_TRAINING: dict[str, Any] = {"weight_decay": 0.6, "sparsity": 0.3, "warm_up": 0.2}
# The lowest and highest values of the settings that may be None, and whether they are whole.
_OPTIONAL_NUMBERS = {
    "steps": (1, 10**8, True),
    "max_epochs": (1, 100_000, True),
    "patience": (1, 100_000, True),
    "batch_size": (1, 10**7, True),
    "weight_decay": (0, 1e6, False),
    "sparsity": (0, 1e6, False),
    "validation": (0.01, 0.5, False),
    "gradient_clip": (1e-30, 1e30, False),
    "warm_up": (0, 0.9, False),
}


@dataclass(frozen=True)
class Design:
    """What stands around the encoder."""

    embedding: int = 16  # the encoder's input
    head_width: int = 32  # the hidden layers of the heads
    rank: int = 6  # learned factors of m
    # What the heads start from: "sparse", or "none" for a constant. Either selects learner=neural,
    # where "auto" is "sparse". In an ensemble the network always starts from a constant.
    base: str = "auto"
    shared: bool = True  # one encoder serves all heads
    init: str | None = None  # the folder of a pretraining, or of a fit, to start from
    freeze: bool = True  # a pretrained encoder stays as it is; or else the network tunes it

    def __post_init__(self) -> None:
        for name in ("embedding", "head_width", "rank"):
            require_number(f"network.{name}", getattr(self, name), 1, 4096, whole=True)
        object.__setattr__(self, "base", "none" if self.base is None else self.base)
        require_choice("network.base", self.base, ("auto", "sparse", "none"))
        for name in ("shared", "freeze"):
            require_flag(f"network.{name}", getattr(self, name))
        if not isinstance(self.init, str | os.PathLike | None):
            raise InputError("network.init must be the folder of a run. Save the result first.")
        if self.init is not None:
            object.__setattr__(self, "init", os.path.abspath(os.path.expanduser(self.init)))
        if self.head_width % 2:
            raise InputError(
                f"network.head_width must be even, since half its units are products. Try "
                f"{self.head_width + 1}."
            )


@dataclass(frozen=True)
class Training:
    """How each fold's networks are trained."""

    networks: int = 1  # averaged; each stops early on different subjects
    max_epochs: int | None = None  # it replaces the usual number of steps
    patience: int | None = None  # None is a third of the budget, or 10 with max_epochs
    batch_size: int | None = None  # None adapts to the numbers of subjects and steps
    learning_rate: float = 0.01
    weight_decay: float | None = None
    sparsity: float | None = None  # the group lasso on the inputs, times sqrt(n)
    validation: float | None = None  # None adapts to the number of subjects
    gradient_clip: float | None = None  # the largest norm of the gradient
    accelerator: str = "cpu"
    callbacks: Any = ()  # Lightning's
    loggers: Any = ()
    optimizer: Any = "adamw"  # a name, or what builds one from the parameters
    lr_scheduler: Any = None  # builds one from the optimizer
    losses: Any = ()  # each gives a further term, from the representation and its batch
    steps: int | None = None  # None adapts to the number of rows
    warm_up: float | None = None  # the share of the steps over which the learning rate rises
    precision: str = "32-true"  # as Lightning names it
    overfit: bool = False  # learn from one batch and validate on it, to see that a model can learn

    def __post_init__(self) -> None:
        if str(self.precision) in ("32", "16", "bf16"):  # Lightning's short names
            suffix = "true" if str(self.precision) == "32" else "mixed"
            object.__setattr__(self, "precision", f"{self.precision}-{suffix}")
        require_number("trainer.networks", self.networks, 1, 100_000, whole=True)
        require_number("trainer.learning_rate", self.learning_rate, 1e-12, 1e30)
        require_choice("trainer.precision", self.precision, _PRECISIONS)
        require_flag("trainer.overfit", self.overfit)
        for name, (low, high, whole) in _OPTIONAL_NUMBERS.items():
            if (value := getattr(self, name)) is not None:
                require_number(f"trainer.{name}", value, low, high, whole=whole)
        for name in ("callbacks", "loggers", "losses"):
            given = getattr(self, name)
            if not isinstance(given, list | tuple):
                given = [] if given is None else [given]
            object.__setattr__(self, name, tuple(given))
        if isinstance(self.optimizer, str):
            require_choice("trainer.optimizer", self.optimizer, OPTIMIZERS)
        else:
            _require_maker("optimizer", self.optimizer, "partial(torch.optim.SGD, momentum=0.9)")
        if self.lr_scheduler is not None:
            _require_maker("lr_scheduler", self.lr_scheduler, "partial(StepLR, step_size=10)")
        for loss in self.losses:
            if isinstance(loss, type) or not (callable(loss) or isinstance(loss, Unsaved)):
                raise InputError(
                    "trainer.losses must list functions of (z, batch), or modules that are built "
                    f"already, not {loss!r}."
                )

    def for_encoder(self, encoder: Any) -> Training:
        """These settings, with the encoder's own defaults or the usual ones in place of None."""
        defaults = _USUAL_TRAINING | getattr(encoder, "training_defaults", {})
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    @cached_property
    def callback_text(self) -> str:
        """Describes the callbacks. It is taken once, as a callback may change as it runs."""
        return ", ".join(map(_described, self.callbacks))


@dataclass(frozen=True)
class LearnerOptions:
    """All the settings that a learner may read."""

    encoder: Any  # an `Encoder`, or what stands for one in a loaded run
    design: Design
    training: Training
    lags: int | None = None  # the earlier steps that a tabular learner sees one by one
    members: tuple[str, ...] = MEMBERS


def _require_maker(name: str, given: object, example: str) -> None:
    if not (callable(given) or isinstance(given, Unsaved)):
        raise InputError(
            f"trainer.{name} must be a class or a function that builds one for each network, as "
            f"in {example}, or {{_target_: CLASS}} on the command line. It cannot be {given!r}."
        )


def _described(callback: object) -> str:
    if isinstance(callback, Unsaved):
        return callback.description
    state = repr(getattr(callback, "__dict__", None))
    return f"{type(callback).__name__} {short_digest(state)}"
