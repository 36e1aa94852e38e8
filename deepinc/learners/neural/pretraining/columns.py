"""A pretrained model in a fit: its state as further covariates, and its encoder for tuning."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.learners.history.components import principal_axes
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.neural.isolation import isolated
from deepinc.learners.neural.pretraining.inputs import Reader
from deepinc.learners.neural.pretraining.model import Pretrained, Records
from deepinc.learners.neural.weights import load_weights
from deepinc.learners.options import Encoder, LearnerOptions
from deepinc.learners.protocol import State, Unsaved

_COMPONENTS = 12
_TUNING = 0.1  # a factor on the learning rate of the pretrained weights
_CHUNK_ROWS = 50_000


def summary_axes(model: Pretrained, sample: Records) -> Array:
    """(state, components): the leading principal axes of the encoder's output."""
    with torch.no_grad():
        state = model.encoder(model.embedded(sample, model.code_vectors(sample)))
    rows = state[sample.present].numpy()
    return principal_axes(rows - rows.mean(0))[1][:, :_COMPONENTS].astype(np.float32)


def saved_encoder(saved: State, own: Any) -> Encoder:
    """The encoder that it was trained with. One of the user's `own` cannot be saved."""
    options = json.loads(str(saved["about"]))["encoder"]
    if "own" not in options:
        return ENCODERS[options.pop("name")](**options)
    if isinstance(own, Unsaved):
        raise InputError(
            f"This run's pretraining used an encoder of your own ({options['own']}), and a run "
            "folder holds no code. Name it again with encoder=."
        )
    return own


class Tuned(nn.Module):
    """The pretrained encoder, with a learned change to each weight.

    So weight decay pulls it towards what was pretrained, and not towards zero.
    """

    def __init__(self, saved: State, own: Any) -> None:
        super().__init__()
        self.encoder = saved_encoder(saved, own)(2 * int(saved["embedding"]))
        weights = {key: torch.tensor(values) for key, values in saved["weights"].items()}
        self.encoder.load_state_dict(
            {k: weights[f"encoder.{k}"] for k in self.encoder.state_dict()}
        )
        self.encoder.requires_grad_(False)
        self.changes = nn.ParameterList(map(torch.zeros_like, self.encoder.parameters()))

    def forward(self, embedded: Tensor) -> Tensor:
        pairs = zip(self.encoder.named_parameters(), self.changes, strict=True)
        weights = {name: weight + _TUNING * change for (name, weight), change in pairs}
        return torch.func.functional_call(self.encoder, weights, embedded)


def _restored(saved: State, encoder: Encoder, sample: Records) -> Pretrained:
    tokens = len(saved["reader"]["vocabulary"]["texts"])
    model = Pretrained(encoder, int(saved["embedding"]), tokens, sample)
    unfit = (
        "The pretrained weights do not fit this encoder. Give the one that they were trained with."
    )
    load_weights(model, saved["weights"], unfit)
    return model.eval()


def with_state(panel: Panel, saved: State, options: LearnerOptions) -> Panel:
    """The panel with the model's forecasts and the components of its state among the covariates.

    Each is a function of the history at its step. For tuning, the encoder's input is kept too.
    """
    encoder = saved_encoder(saved, options.encoder)
    reader, columns, steps = Reader.from_state(saved["reader"]), [], []
    tokens, model = reader.vocabulary.tokens(panel.codes), None
    with isolated(0), torch.no_grad():
        for subjects in np.array_split(np.arange(panel.n), 1 + panel.present.size // _CHUNK_ROWS):
            records = Records.of(reader, tokens, panel.take(subjects), torch.device("cpu"))
            model = model or _restored(saved, encoder, records)
            embedded = model.embedded(records, model.code_vectors(records))
            state = model.state(embedded)
            forecasts = model.label_terms(state)[..., ::2].numpy()
            components = state[..., : len(saved["axes"])].numpy() @ saved["axes"]
            columns.append(np.concatenate([forecasts, components], axis=-1))
            if not options.design.freeze:
                steps.append(embedded.numpy())
    added = np.where(panel.present[..., None], np.concatenate(columns), np.nan)
    covariates = np.concatenate([panel.covariates, added], axis=-1)
    return replace(panel, covariates=covariates, embedded=np.concatenate(steps) if steps else None)
