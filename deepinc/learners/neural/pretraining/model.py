"""The pretrained network: embeddings of codes, an encoder, and the heads that it learns from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.learners.neural.causality import output_width
from deepinc.learners.neural.pretraining.inputs import Reader
from deepinc.learners.options import Encoder

_CODE_DROPOUT = 0.02  # of a code's own embedding, so that its prefixes learn to stand in
_LARGE_SUM = 4.0  # a sum of embeddings levels off here, as at a step that holds years of codes


@dataclass(frozen=True, eq=False)
class Records:
    """Some subjects' steps. Codes are listed as entries, so only those recorded take memory."""

    numbers: Tensor  # (n, T, any), starting with the covariates
    known: Tensor  # (n, T, covariates): which of those were recorded
    given: Tensor  # (n, T, 1): the treatment, standardised
    present: Tensor  # (n, T)
    tokens: Tensor  # (distinct codes, any): see `Vocabulary.tokens`
    code: Tensor  # (entries,): positions in `tokens`
    row: Tensor  # (entries,): subject * T + step

    @classmethod
    def of(cls, reader: Reader, tokens: Array, panel: Panel, device: torch.device) -> Records:
        """The panel's records. `tokens` has a row for each of its codes."""
        distinct = code = row = np.zeros(0, np.int64)
        if (codes := panel.codes) is not None:
            distinct, code = np.unique(codes.code, return_inverse=True)
            row = codes.subject.astype(np.int64) * panel.steps + codes.step
        arrays = *reader.numbers(panel), reader.given(panel), panel.present
        return cls(
            *(torch.tensor(a, device=device) for a in (*arrays, tokens[distinct], code, row))
        )


class Pretrained(nn.Module):
    """Gives a causal state for each step. The layers' names are the keys of saved weights."""

    def __init__(self, encoder: Encoder, embedding: int, tokens: int, sample: Records) -> None:
        super().__init__()
        steps, numbers = sample.numbers.shape[1:]
        self.width = width = 2 * embedding
        self.tokens = nn.Embedding(tokens + 1, width, padding_idx=0)
        self.tokens.weight.data *= 0.1
        self.embed = nn.Linear(numbers + 2 * width, width)
        self.encoder = encoder(width)
        self.state_width = state = output_width(self.encoder, width, steps) + width
        self.trunk = nn.Sequential(nn.Linear(state, width), nn.SiLU())
        self.labels = nn.Linear(state + width, 4)  # treatment and outcome: a level and a slope each
        self.next_values = nn.Linear(state + 1, max(sample.known.shape[2], 1))
        self.next_codes = nn.Linear(state + 1, width)
        self.other_codes, self.own_codes = nn.Linear(width, width), nn.Linear(width, width)

    def code_vectors(self, records: Records) -> Tensor:
        """(distinct codes, width): a code's own embedding, plus the mean of its prefixes'."""
        code, prefixes = records.tokens[:, 0], records.tokens[:, 1:]
        if self.training:
            kept = torch.rand(len(code), device=code.device) > _CODE_DROPOUT
            code = torch.where(kept, code, 0)
        shared = functional.embedding_bag(prefixes, self.tokens.weight, padding_idx=0)
        return self.tokens(code) + shared

    def embedded(self, records: Records, vectors: Tensor) -> Tensor:
        """(n, T, width): each step's records as one vector.

        The sum of its codes tells how many there are, and their maximum whether there is any.
        """
        rows = torch.arange(records.present.numel(), device=vectors.device)
        starts, bags = torch.searchsorted(records.row, rows), []
        for mode in ("sum", "max"):
            bags.append(functional.embedding_bag(records.code, vectors, starts, mode=mode))
        total, largest = (bag.view(*records.present.shape, -1) for bag in bags)
        total = total * (1 + total.square() / _LARGE_SUM**2).rsqrt()
        return self.embed(torch.cat([records.numbers, total, largest], -1))

    def state(self, embedded: Tensor) -> Tensor:
        """(n, T, any): the encoder's output beside its input."""
        return torch.cat([self.encoder(embedded), embedded], -1)

    def label_terms(self, state: Tensor) -> Tensor:
        """(n, T, 4): the treatment's logit and its slope in the last one, and the outcome's mean
        and its slope in this one."""
        return self.labels(torch.cat([state, self.trunk(state)], -1))
