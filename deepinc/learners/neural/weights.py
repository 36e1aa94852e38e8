"""Loads weights that were saved as arrays into a torch module."""

import torch

from deepinc.errors import InputError
from deepinc.learners.protocol import State


def load_weights(model: torch.nn.Module, weights: State, if_unfit: str) -> None:
    """Weights of another architecture are refused with the message `if_unfit`."""
    try:
        model.load_state_dict({key: torch.tensor(value) for key, value in weights.items()})
    except RuntimeError:
        raise InputError(if_unfit) from None
