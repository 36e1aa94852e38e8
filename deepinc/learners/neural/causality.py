"""Refuses an encoder that would leak: from the future, between subjects, or between folds."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from deepinc.errors import InputError
from deepinc.learners.neural.encoders.modules import Attention, Recurrent
from deepinc.learners.options import Encoder

_CHUNK_ROWS = 20_000


def require_fresh(encoder: Encoder, width: int) -> None:
    """Refuses an encoder whose calls share weights, which would see the held-out subjects."""
    one, other = encoder(width), encoder(width)
    built = isinstance(one, nn.Module) and isinstance(other, nn.Module)
    if not built or {*map(id, one.parameters())} & {*map(id, other.parameters())}:
        raise InputError("An encoder must build a new torch module each time that it is called.")


def output_width(encoder: nn.Module, width: int, steps: int) -> int:
    """The width of the encoder's output."""
    return _encoded(encoder, torch.zeros(2, steps, width)).shape[-1]


def require_causal(encoder: nn.Module, width: int, steps: int) -> None:
    """Refuses an encoder whose output moves when a later step, or another subject, changes."""
    if type(encoder) in (Recurrent, Attention):  # causal by design; the check's cost grows with T^2
        return
    waves = torch.arange(2 * steps * width).mul(1.7).sin().view(2, steps, width)
    original, other = waves[0], 3 * waves[1] + 1
    # A last row is left whole, so that the others' changes can show in it.
    for cuts in torch.arange(steps).split(max(1, _CHUNK_ROWS // steps)):
        kept = torch.arange(steps) < torch.cat([cuts, torch.tensor([steps])])[:, None]
        changed = torch.where(kept[..., None], original, other)
        before = _encoded(encoder, original.expand_as(changed).contiguous())
        if not torch.allclose(before[kept], _encoded(encoder, changed)[kept], atol=1e-5):
            raise InputError(
                "The encoder is not causal: its output changed with a later step or with another "
                "subject. Mask its attention, or pad its convolutions on the left only."
            )


def _encoded(encoder: nn.Module, inputs: Float[Tensor, "n T width"]) -> Float[Tensor, "n T any"]:
    training, device = encoder.training, next(encoder.parameters(), inputs).device
    with torch.no_grad():
        output = encoder.eval()(inputs.to(device))
    encoder.train(training)
    if not isinstance(output, Tensor) or output.dim() != 3 or output.shape[:2] != inputs.shape[:2]:
        raise InputError(
            "An encoder must map (batch, steps, width) to one (batch, steps, any) tensor."
        )
    return output.cpu()
