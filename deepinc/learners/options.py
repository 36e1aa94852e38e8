"""The settings from which a learner is made."""

from dataclasses import dataclass
from typing import Any

from deepinc.learners.neural.options import Training, Widths


@dataclass(frozen=True)
class LearnerOptions:
    encoder: Any  # an `Encoder`, or what stands for one in a loaded run
    widths: Widths
    training: Training
    lags: int | None = None  # the earlier steps that a tabular learner sees one by one
