"""What a pretrained model reads: its columns, their scaling and its vocabulary."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.panel import Panel
from deepinc.learners.history.gaps import Gaps
from deepinc.learners.history.scaling import Scaler
from deepinc.learners.history.vocabulary import Vocabulary
from deepinc.learners.protocol import State

_SAMPLE_ROWS = 200_000  # from which the scaling is learned
_SCALERS = ("baseline", "covariates", "treatment")


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns any panel with these columns into the model's inputs.

    The outcome is never an input, so that one model can serve studies of several outcomes.
    """

    baseline_names: Array
    covariate_names: Array
    gaps: Gaps
    baseline: Scaler
    covariates: Scaler
    treatment: Scaler  # it gives 0 throughout if the pretraining had no treatment
    vocabulary: Vocabulary

    @classmethod
    def fit(cls, panel: Panel, baseline: list[str], covariates: list[str]) -> Reader:
        """Learns the scaling of the columns of these names, and the vocabulary."""
        names = np.array(baseline, str), np.array(covariates, str)
        sample = panel.take(np.arange(0, panel.n, 1 + panel.present.size // _SAMPLE_ROWS))
        sample = _selected(sample, *names)
        gaps, rows = Gaps.fit(sample), sample.present
        scalers = map(
            Scaler.fit, (sample.baseline, gaps(sample).covariates[rows], _given(sample)[rows])
        )
        return cls(*names, gaps, *scalers, Vocabulary.fit(panel.codes))  # type: ignore[call-arg, arg-type]

    def state(self) -> State:
        states = {name: getattr(self, name).state() for name in ("gaps", "vocabulary", *_SCALERS)}
        return states | {
            name: getattr(self, name) for name in ("baseline_names", "covariate_names")
        }

    @classmethod
    def from_state(cls, state: State) -> Reader:
        """Restore what `state` saved."""
        return cls(
            state["baseline_names"],
            state["covariate_names"],
            Gaps.from_state(state["gaps"]),
            **{name: Scaler(**state[name]) for name in _SCALERS},
            vocabulary=Vocabulary(**state["vocabulary"]),
        )

    def numbers(self, panel: Panel) -> tuple[Array, Array]:
        """(n, T, any): all inputs but the codes; and which of the covariates are known."""
        selected = _selected(panel, self.baseline_names, self.covariate_names)
        columns = [
            self.covariates(self.gaps(selected).covariates),
            self.baseline(selected.baseline)[:, None],
            (np.arange(panel.steps) == 0)[:, None],
            lag(self.given(panel)),
        ]
        columns = [
            np.broadcast_to(part, (panel.n, panel.steps, part.shape[-1])) for part in columns
        ]
        return np.concatenate(columns, axis=-1, dtype=np.float32), ~np.isnan(selected.covariates)

    def given(self, panel: Panel) -> Array:
        """(n, T, 1): each row's treatment, standardised."""
        return self.treatment(_given(panel))[..., :1]


def _given(panel: Panel) -> Array:
    return (panel.amount * panel.scale.unit)[..., None]


def _selected(panel: Panel, baseline: Array, covariates: Array) -> Panel:
    """The panel with these columns alone. One that it lacks is missing throughout."""

    def columns(values: Array, names: tuple[str, ...], wanted: Array) -> Array:
        places = {name.casefold(): place for place, name in enumerate(names)}
        chosen = np.full((*values.shape[:-1], len(wanted)), np.nan)
        for j, name in enumerate(wanted.tolist()):
            if name.casefold() in places:
                chosen[..., j] = values[..., places[name.casefold()]]
        return chosen

    return replace(
        panel,
        baseline=columns(panel.baseline, panel.baseline_names, baseline),
        covariates=columns(panel.covariates, panel.covariate_names, covariates),
        covariate_names=tuple(covariates.tolist()),
        outcome=np.zeros(panel.outcome.shape),  # or `Gaps` would carry it forward
    )
