"""The head for the law of a dose, and what the other heads need to know of its scale."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from deepinc.data.doses import DoseScale
from deepinc.learners.neural.batch import HeadRows
from deepinc.learners.regression.dose_law import basis


def strength(scale: DoseScale) -> float:
    """The power of delta that acts on a fair coin about as delta acts on this treatment."""
    return 2 * scale.spread


class DoseHead(nn.Module):
    """Tilts the base's law of the dose along a few directions, and towards the last dose."""

    directions: Tensor
    amounts: Tensor
    interpolation: Tensor
    mixing: Tensor

    def __init__(self, width: int, scale: DoseScale) -> None:
        super().__init__()
        constants = {
            "directions": basis(scale) / 2,
            "amounts": scale.standardised * scale.spread / strength(scale),
            "interpolation": scale.interpolation,
            "mixing": np.column_stack([np.ones(len(scale.codes)), scale.codes / 2]),
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)
        self.natural = nn.Linear(width, self.directions.shape[1] + 1)
        nn.init.zeros_(self.natural.weight)
        nn.init.zeros_(self.natural.bias)

    def forward(self, z: Float[Tensor, "n T z"], rows: HeadRows) -> Float[Tensor, "n T doses"]:
        natural = self.natural(z)
        last = functional.one_hot(rows.target.long()[:, :-1], len(self.amounts))
        same = functional.pad(last, (0, 0, 1, 0))
        return natural[..., :-1] @ self.directions.T + natural[..., -1:] * same

    def by_arm(self, output: Float[Tensor, "n T all"]) -> Float[Tensor, "n T arm any"]:
        """Each arm's outputs, from a common part and one for each contrast."""
        return torch.einsum(
            "ac,ntck->ntak", self.mixing, output.unflatten(-1, (len(self.mixing), -1))
        )

    def tilted(
        self,
        logits: Float[Tensor, "n T doses"],
        taken: Tensor,
        shares: Float[Tensor, "n T columns"],
    ) -> tuple[Float[Tensor, "n T arm columns"], Float[Tensor, "n T columns"]]:
        """Each arm's share under the tilted law, and the weight w of the dose that was taken."""
        usual = logits.log_softmax(-1)[:, :, None]
        law = (usual + shares.logit()[..., None] * self.amounts).log_softmax(-1)
        dose = taken.long()[..., None, None].expand(*shares.shape, 1)
        weight = (law - usual).gather(-1, dose)[..., 0].exp()
        return (law.exp() @ self.interpolation).mT, weight
