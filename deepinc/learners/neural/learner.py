"""The neural `Learner`. It imports torch only in the process that does the work."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.predictions import Nuisances
from deepinc.findings import Review
from deepinc.learners import sampling
from deepinc.learners.backward import PooledLearner
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.neural.schedule import review_requests
from deepinc.learners.protocol import Contributions, State, Task, Unsaved
from deepinc.learners.sparse.learner import SparseLearner
from deepinc.learners.sparse.model import SparseModel

if TYPE_CHECKING:
    from deepinc.learners.neural.prediction import Networks


@dataclass(frozen=True)
class NeuralLearner(PooledLearner):
    """A network that learns what its base misses: the sparse regressions, or a constant."""

    architecture = "neural-3"
    # Neither has ramps, bounds or names for its terms, and the first has a floor under every row.
    earlier_architectures = ("neural-1", "neural-2")

    @property
    def settings(self) -> tuple[str, ...]:
        return "encoder", "network", "trainer"

    @property
    def if_unbalanced(self) -> str:
        return "more training, as with trainer.networks=3"

    @property
    def alone(self) -> bool:
        return self.options.design.base == "none"

    @property
    def network_description(self) -> str:
        """The network, in the words of the report's Methods paragraph."""
        kind, design = type(self.options.encoder), self.options.design
        name = kind.__name__ if kind in ENCODERS.values() else "custom"
        name = name if name.isupper() else name.lower()
        started = ", started from earlier weights" if design.init else ""
        if design.shared:
            return f"a multi-task neural network with a shared {name} encoder{started}"
        return f"a neural network with its own {name} encoder for each model{started}"

    def described(self, steps: int, contributions: Contributions) -> str:
        base = "constants" if self.alone else SparseLearner.description
        unaided = [model for model, used in contributions.items() if "network" not in used]
        if unaided and len(unaided) == len(contributions):
            return f"{base} (a neural network did not improve on them, and was not used)"
        text = (
            self.network_description if self.alone else f"{base}, plus {self.network_description}"
        )
        if unaided:
            text += f" (for {' and '.join(unaided)} it added nothing, and was not used)"
        return text

    def budgets(self, train: Panel) -> list[sampling.Budget]:
        return super().budgets(train) if self.alone else SparseLearner(self.options).budgets(train)

    def review(self, train: Panel, review: Review) -> None:
        if isinstance(self.options.encoder, Unsaved):
            raise InputError(
                f"This run used an encoder of your own ({self.options.encoder.description}), and "
                "a run folder holds no code. Name it again, with those options: in Python as "
                "encoder=CLASS, and on the command line as encoder=MODULE.CLASS."
            )
        review_requests(train, self.options, review)
        super().review(train, review)

    def worker_environment(self) -> dict[str, str]:
        # torch's optimisers would start CUDA on any GPU that they can see.
        return {"CUDA_VISIBLE_DEVICES": ""} if self.options.training.accelerator == "cpu" else {}

    def worker_imports(self) -> tuple[str, ...] | None:
        training = self.options.training
        if training.callbacks or training.loggers:  # they may need a process that ends by itself
            return None
        return "deepinc.learners.neural.training", "deepinc.learners.neural.prediction"

    def fit(self, task: Task) -> State:
        from deepinc.learners.neural.training import train

        return self.stamped(train(task, self.options))

    def restored(self, task: Task, state: State, panel: Panel) -> Networks:
        """The trained networks, ready to predict this panel."""
        from deepinc.learners.neural.prediction import Networks, fingerprint

        base, saved = SparseModel.from_state(task, state), state.get("fingerprint")
        # An ensemble's predictions would not show the change where its network has no weight.
        if saved is not None and not np.allclose(
            fingerprint(base, self.options, state), saved, rtol=1e-3, atol=1e-5
        ):
            raise InputError(
                "With this encoder the saved weights no longer give the run's representation, so "
                "its code has changed since the fit. Restore that code, or fit again in a new "
                "folder."
            )
        return Networks.of(base, self.options, state, panel)

    def nuisances(self, task: Task, state: State, train: Panel, panel: Panel) -> Nuisances:
        from deepinc.learners.neural.prediction import predict

        return predict(self.restored(task, state, panel), state, train, panel)

    def represent(self, task: Task, state: State, test: Panel) -> Array:
        self.require_known(state)
        return self.restored(task, state, test).representation()
