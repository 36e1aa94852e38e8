"""The optimizer, its schedule and the further terms of the loss, built afresh for each network."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from deepinc.errors import InputError
from deepinc.learners.neural.batch import Batch
from deepinc.learners.options import OPTIMIZERS, Training
from deepinc.learners.protocol import name_of


def optimisers(parameters: list[nn.Parameter], options: Training, steps: int) -> Any:
    """The optimizer and its scheduler, as Lightning takes them. The user's steps each epoch."""
    make = options.optimizer
    given = {"lr": options.learning_rate, "weight_decay": options.weight_decay}
    if isinstance(make, str):
        make = getattr(torch.optim, OPTIMIZERS[make])
        given["fused"] = not any(p.is_complex() for p in parameters)
    accepted = inspect.signature(make).parameters.keys() - getattr(make, "keywords", {}).keys()
    given = {name: value for name, value in given.items() if name in accepted}
    optimizer = _built("optimizer", Optimizer, lambda: make(parameters, **given))
    if options.lr_scheduler is None:
        assert options.warm_up is not None
        cycle = LambdaLR(optimizer, partial(one_cycle, steps=steps, warm_up=options.warm_up))
        return [optimizer], [{"scheduler": cycle, "interval": "step"}]
    scheduler = _built("lr_scheduler", LRScheduler, lambda: options.lr_scheduler(optimizer))
    return [optimizer], [{"scheduler": scheduler, "monitor": "loss/validation"}]


def one_cycle(step: int, steps: int, warm_up: float) -> float:
    """The factor on the learning rate: it rises over a share of the steps, and then falls to 0."""
    rising = warm_up * steps
    if step < rising:
        return min((step + 1) / rising, 1.0)
    return (1 + math.cos(math.pi * (step - rising) / (steps - rising))) / 2


def _built(name: str, kind: type, build: Callable[[], Any]) -> Any:
    try:
        built = build()
    except (TypeError, ValueError) as error:
        raise InputError(f"trainer.{name} cannot be built ({error}). Mend its settings.") from None
    if not isinstance(built, kind):
        raise InputError(f"trainer.{name} must build a torch {kind.__name__}, not {built!r}.")
    return built


class OwnLosses(nn.Module):
    """Copies of the user's terms. Their layers start afresh, and are trained with the network."""

    def __init__(self, given: Sequence[Any]) -> None:
        super().__init__()
        self.terms = copy.deepcopy(list(given))
        self.layers = nn.ModuleList(term for term in self.terms if isinstance(term, nn.Module))
        for layer in self.layers.modules():
            trained = any(p.requires_grad for p in layer.parameters(recurse=False))
            if trained and callable(reset := getattr(layer, "reset_parameters", None)):
                reset()  # under the fold's seed

    def forward(self, z: Tensor, batch: Batch) -> dict[str, Tensor]:
        values: dict[str, Tensor] = {}
        for term in self.terms:
            value, name = term(z, batch), name_of(term)
            if not isinstance(value, Tensor) or value.numel() != 1:
                raise InputError(
                    f"{name}, in trainer.losses, must return one number as a tensor, as in "
                    "z[batch.present].square().mean()."
                )
            values[f"own_{name}"] = values.get(f"own_{name}", 0) + value.sum()
        return values
