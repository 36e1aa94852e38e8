"""`learner=ensemble`: regressions, trees and a network, each trained alone and then stacked.

A fold's state holds the network's own state, as `learner=neural` saves it, and beside that
"sparse", "trees", and the weights under "stack". A fold may lack the network, if that earned no
weight in the first folds.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.predictions import Gates, Nuisances
from deepinc.findings import Review
from deepinc.learners import sampling
from deepinc.learners.backward import OnOutcomeHead, PooledLearner, on_gates
from deepinc.learners.heads import Head
from deepinc.learners.neural.encoders import GRU
from deepinc.learners.neural.learner import NeuralLearner
from deepinc.learners.options import Design, LearnerOptions, Training
from deepinc.learners.pooled import Linear, PooledModel, as_taken
from deepinc.learners.protocol import WITHOUT_NETWORK, Contributions, State, Task
from deepinc.learners.regression.ridge import Fitted
from deepinc.learners.sparse.learner import SparseLearner
from deepinc.learners.sparse.model import SparseModel
from deepinc.learners.stacking import HeldOut, stack_weights
from deepinc.learners.trees.model import TreeModel

if TYPE_CHECKING:  # it imports torch
    from deepinc.learners.neural.prediction import Networks

# For each head, a weight for each member and then one for the constant.
Weights = Mapping[str, Array]


def ensemble(options: LearnerOptions) -> Ensemble:
    """Makes `learner=ensemble`, with the members that the options list."""
    return Ensemble(options)


def trees_alone(options: LearnerOptions) -> Ensemble:
    """Makes `learner=trees`: an ensemble whose only member is the trees."""
    return Ensemble(replace(options, members=("trees",)))


@dataclass(frozen=True)
class Ensemble(PooledLearner):
    """Trains each member alone, and weights them by their out-of-fold predictions."""

    skips_network: bool = False  # it stays a member, but is not trained and gets no weight

    architecture = "ensemble-1"

    @property
    def stacked(self) -> bool:
        return True

    @property
    def members(self) -> tuple[str, ...]:
        return self.options.members

    @cached_property
    def network(self) -> NeuralLearner | None:
        """The learner that trains and runs that member, if it is one."""
        if "network" not in self.members:
            return None
        return NeuralLearner(
            replace(self.options, design=replace(self.options.design, base="none"))
        )

    @property
    def settings(self) -> tuple[str, ...]:
        return self.network.settings if self.network else ()

    @property
    def if_unbalanced(self) -> str:
        return self.network.if_unbalanced if self.network else "the default learner"

    def described(self, steps: int, contributions: Contributions) -> str:
        names = {
            "sparse": SparseLearner.description,
            "trees": "gradient-boosted trees (Ke and others, 2017)",
            "network": self.network.network_description if self.network else "",
        }
        if len(self.members) == 1:
            return names[self.members[0]]
        short = {"sparse": "the regressions", "trees": "the trees", "network": "the network"}
        uses = []
        for model, used in contributions.items():
            if credited := [short[name] for name in self.members if name in used]:
                uses.append(f"{' and '.join(credited)} for {model}")
        return (
            f"an ensemble of {'; '.join(names[name] for name in self.members[:-1])}; and "
            f"{names[self.members[-1]]}. Its members were weighted by their out-of-fold "
            f"predictions (Ahrens and others, 2025), which chose {', '.join(uses)}"
        )

    def review(self, train: Panel, review: Review) -> None:
        if self.network:
            self.network.review(train, review)
        else:
            super().review(train, review)

    def budgets(self, train: Panel) -> list[sampling.Budget]:
        budgets = []
        if "sparse" in self.members:
            budgets += [sampling.REGRESSIONS, sampling.SEARCH]
        if "trees" in self.members:
            budgets.append(sampling.TREES)
        return budgets + super().budgets(train)

    def worker_environment(self) -> dict[str, str]:
        return self.network.worker_environment() if self.network else {}

    def worker_imports(self) -> tuple[str, ...] | None:
        return self.network.worker_imports() if self.network else ()

    def fit(self, task: Task) -> State:
        state: State = {}
        if "sparse" in self.members:
            state["sparse"] = SparseModel.fit(task).state()
            task = replace(task, derived=state["sparse"]["derived"])
        if "trees" in self.members:
            state["trees"] = TreeModel.fit(task).state()
        return self.stamped(state if self.skips_network else self.with_network(task, state))

    def with_network(self, task: Task, state: State) -> State:
        if self.network is None or _network_was_trained(state):
            return state
        if "sparse" in self.members:
            task = replace(task, derived=state["sparse"]["derived"])
        return self.stamped(state | self.network.fit(task))

    def without_network(self) -> Ensemble | None:
        if self.network is None or len(self.members) == 1:
            return None
        settings = self.options.encoder, self.options.design, self.options.training
        if settings != (GRU(), Design(), Training()):  # whoever changes one wants to see its effect
            return None
        return replace(self, skips_network=True)

    def needs_network(self, held_out: Sequence[State]) -> bool:
        return _has_weight(self.stack(held_out)["all"])

    def held_out(self, task: Task, state: State, test: Panel) -> State:
        test = sampling.STACKING.sample(test, task.seed)
        members = _Members(self, task, state, test)
        return {name: members.rows(name, head) for name, head in members.heads.items()}

    def stack(self, held_out: Sequence[State]) -> State:
        """The weights; and those that the other members would have without the network."""
        others = [k for k, member in enumerate(self.members) if member != "network"]
        everyone = others if self.skips_network else range(len(self.members))
        stack: State = {"members": np.array(self.members), "all": {}, WITHOUT_NETWORK: {}}
        for name in dict.fromkeys(name for fold in held_out for name in fold):
            rows = HeldOut.joined([fold[name] for fold in held_out if name in fold])
            weights = stack["all"][name] = stack_weights(rows, everyone)
            if others:
                unused = weights[len(others) : -1].sum() == 0
                stack[WITHOUT_NETWORK][name] = weights if unused else stack_weights(rows, others)
        return stack

    def nuisances(self, task: Task, state: State, train: Panel, panel: Panel) -> Nuisances:
        stack = _Stack(_Members(self, task, state, panel), train)
        return replace(stack.fitted(), in_sample=stack.in_sample_gates)

    def represent(self, task: Task, state: State, test: Panel) -> Array:
        self.require_known(state)
        if self.network is None:
            return super().represent(task, state, test)
        return self.network.restored(task, self.with_network(task, state), test).representation()


def _network_was_trained(state: State) -> bool:
    """Say whether a fold trained its network. Its curves show that even if the weights are lost."""
    return "networks" in state or "curves" in state


def _has_weight(weights: Weights) -> bool:
    """Say whether the last member, which is the network if there is one, counts in any head."""
    return any(of_head[-2] for of_head in weights.values())


@dataclass(frozen=True, eq=False)
class _Members:
    """The members' predictions for a panel. A member is run only once it is asked for."""

    learner: Ensemble
    task: Task
    state: State
    panel: Panel
    predicted: dict[str, Linear] = field(default_factory=dict)

    @property
    def trained(self) -> list[str]:
        """The members that this fold has."""
        has_network = _network_was_trained(self.state)
        return [member for member in self.learner.members if member != "network" or has_network]

    def model(self, member: str) -> PooledModel:
        """A member's model; for the network, the constants that it starts from."""
        if member == "trees":
            return TreeModel.from_state(self.task, self.state["trees"])
        return SparseModel.from_state(self.task, self.state.get(member, self.state))

    @cached_property
    def first(self) -> PooledModel:
        """The first member's model, for the scaling and the heads that all members share."""
        return self.model(self.learner.members[0])

    @cached_property
    def heads(self) -> dict[str, Head]:
        return self.first.final_heads(self.panel)

    def linear(self, member: str) -> Linear:
        """A member's linear predictors, which are computed once."""
        if member not in self.predicted:
            if member == "network":
                self.predicted[member] = self.networks.linear()
            else:
                self.predicted[member] = self.model(member).predict(self.panel)[2]
        return self.predicted[member]

    @cached_property
    def networks(self) -> Networks:
        assert self.learner.network is not None
        return self.learner.network.restored(self.task, self.state, self.panel)

    def constant(self, head: str) -> Array:
        """What the last of a head's weights multiplies."""
        return np.log(self.panel.scale.shares) if head == "doses" else np.ones(1)

    def rows(self, name: str, head: Head) -> HeldOut:
        """Every member's prediction on a head's rows, with their targets."""
        columns = []
        for member in self.trained:
            linear = self.linear(member)[name]
            columns.append((linear if name == "doses" else as_taken(linear, self.panel))[head.rows])
        if len(columns) < len(self.learner.members):  # the network, which will get no weight
            columns.append(np.zeros_like(columns[0]))
        columns.append(np.broadcast_to(self.constant(name), columns[0].shape))
        weights = self.panel.weights[np.nonzero(head.rows)[0]]
        predictors = np.stack(columns, axis=-1, dtype=np.float32)
        return HeldOut(predictors, head.target[head.rows] * 1.0, weights, head.numeric)

    def stacked(self, weights: Weights) -> Linear:
        """Each head's linear predictor: the weighted sum of the members' and a constant."""
        stacked = {}
        for head in self.heads:
            *shares, level = weights[head].astype(np.float32)
            used = zip(self.learner.members, shares, strict=True)
            weighted = [share * self.linear(member)[head] for member, share in used if share]
            stacked[head] = sum(weighted) + level * self.constant(head).astype(np.float32)
        return stacked


@dataclass(frozen=True, eq=False)
class _Stack:
    """Turns weighted members into probabilities and sequential regressions."""

    members: _Members
    train: Panel

    def fitted(self) -> Fitted:
        """The ensemble's fit, with each member alone, and all but the network, as its rivals."""
        names, saved = self.members.learner.members, self.members.state.get("stack")
        if saved is None:
            raise InputError(
                f"The saved weights of {self.members.task.name} lack those of the ensemble's "
                "members. Restore the folder's weights from a copy, or fit again in a new folder."
            )
        rivals: dict[str, Callable[[], Nuisances | Gates]]
        rivals = {name: partial(self._alone, name) for name in self.members.trained}
        if "network" not in names or not _has_weight(saved["all"]):
            return replace(self._plain(saved["all"]), rivals=rivals)
        if len(names) == 1:
            rivals[WITHOUT_NETWORK] = self._constant_gates
            return replace(self._with_network(saved["all"], self._constants()), rivals=rivals)
        base = self._plain(saved[WITHOUT_NETWORK])
        rivals[WITHOUT_NETWORK] = lambda: base
        return replace(self._with_network(saved["all"], base), rivals=rivals)

    def in_sample_gates(self) -> Gates:
        """The gates of the training subjects from all bags of trees, and not from one alone."""
        members, train = self.members, self.train
        linear = {
            member: {head: values[: train.n] for head, values in heads.items()}
            for member, heads in members.predicted.items()
        }
        weights = members.state["stack"]["all"]
        head = "doses" if "doses" in weights else "propensity"
        names = members.learner.members
        if "trees" in names and head in weights and weights[head][names.index("trees")]:
            strangers = replace(train, cluster=np.full(train.n, -1))  # they get every bag
            linear["trees"] = members.model("trees").predict(strangers)[2]
        stacked = replace(members, panel=train, predicted=linear).stacked(weights)
        return members.first.gates(stacked, train, train)

    def _alone(self, member: str) -> Fitted:
        names = self.members.learner.members
        weights = dict.fromkeys(self.members.heads, np.eye(len(names) + 1)[names.index(member)])
        if member == "network":
            return self._with_network(weights, self._constants())
        return self._plain(weights)

    def _plain(self, weights: Weights) -> Fitted:
        """The fit from members whose predictions for the training subjects are not too good."""
        return self._on(self.members.stacked(weights), self._derived)

    def _constants(self) -> Fitted:
        inputs, _, linear = self.members.model("network").predict(self.members.panel)
        return self._on(linear, inputs.derived[..., :0])

    def _constant_gates(self) -> Gates:
        return self._constants().gates

    def _on(self, linear: Linear, derived: Array) -> Fitted:
        model, panel = self.members.first, self.members.panel
        gates = model.gates(linear, self.train, panel)
        return on_gates(model, gates, linear["outcome"], derived, self.train.n, panel)

    def _with_network(self, weights: Weights, base: Fitted) -> Fitted:
        from deepinc.learners.neural.refit import WithNetwork

        model, linear = self.members.first, self.members.stacked(weights)
        outcome, share = model.standardised(linear["outcome"]), float(weights["outcome"][-2])
        frozen = self.members.networks.frozen(self.train)
        assert isinstance(base.regressions, OnOutcomeHead)
        regressions = WithNetwork.added_to(base.regressions, frozen, outcome, share)
        gates = model.gates(linear, self.train, self.members.panel)
        return replace(base, gates=gates, regressions=regressions)

    @cached_property
    def _derived(self) -> Array:
        return self.members.first.inputs(self.members.panel).derived
