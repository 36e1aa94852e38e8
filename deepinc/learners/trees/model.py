"""A fold's boosted trees: a few bags for each head, pooled over steps.

Each bag leaves out some of the clusters. A training subject is predicted by the bag that left them
out, so that their predictions are no better than a held-out subject's, who gets the mean of all.
Only the few coefficients of `with_rules` are fitted on everyone, as a sparse regression's are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array, fading_average, lag
from deepinc.data.panel import Panel
from deepinc.learners import sampling
from deepinc.learners.heads import Given, Head
from deepinc.learners.history.scaling import Inputs, Scaling
from deepinc.learners.pooled import Linear, PooledModel
from deepinc.learners.protocol import State, Task
from deepinc.learners.regression.boosting import Trees, boost
from deepinc.learners.sparse.derived import Derived
from deepinc.learners.trees.rules import with_rules

_BAGS = 4
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, whatever pattern the ids have
_CHUNK_CELLS = 5_000_000


@dataclass(frozen=True, eq=False)
class TreeModel(PooledModel):
    """Bags of boosted trees for each head."""

    derived: Derived  # the summaries that the sparse regressions found, if there are any
    bags: dict[str, dict[int, Trees]]  # for each head

    @classmethod
    def fit(cls, task: Task) -> TreeModel:
        """Boosts the outcome's trees, and then the other heads' with its prediction as an input."""
        model = cls(task, Scaling.fit(task.train), Derived.from_state(task.derived), {})
        train = sampling.TREES.sample(task.train, task.seed)
        inputs, heads, rows = model.inputs(train), model.heads(train), train.present
        history, subject = _history(inputs, rows), np.nonzero(rows)[0]
        bag, weights = model._bag(train)[subject], train.weights[subject]

        def boosted(head: Head, x: Array) -> dict[int, Trees]:
            at_risk, y = head.rows[rows], head.target[head.rows].astype(float)
            if not at_risk.any():
                return {}
            x = _given(x, inputs, rows, head.given).compress(at_risk, axis=1)
            bags = boost(x, y, weights[at_risk], bag[at_risk], not head.numeric)
            if head.numeric:  # it takes hundreds of small steps, and no few of them stand out
                return bags
            return {k: with_rules(trees, x, y, weights[at_risk]) for k, trees in bags.items()}

        # The outcome says most about the confounders, so the other heads are given its prediction.
        bags = {"outcome": boosted(heads.pop("outcome"), history)}
        history = _with_outcome(history, _by_arm(bags["outcome"], history, bag, train.arm_codes))
        bags |= {name: boosted(head, history) for name, head in heads.items()}
        return replace(model, bags=bags).finished(train)

    def state(self) -> State:
        bags = {
            name: {str(k): trees.state() for k, trees in bags.items()}
            for name, bags in self.bags.items()
        }
        return super().state() | {"derived": self.derived.state(), "bags": bags}

    @classmethod
    def from_state(cls, task: Task, state: State) -> TreeModel:
        """Restore what `state` saved."""
        bags = {
            name: {int(k): Trees(**arrays) for k, arrays in saved.items()}
            for name, saved in state.get("bags", {}).items()
        }
        scaling, derived = (
            Scaling.from_state(state["scaling"]),
            Derived.from_state(state["derived"]),
        )
        bounds, law = state.get("bounds", {}), state.get("law")
        return cls(task, scaling, derived, bags, bounds=bounds, law=law)

    def inputs(self, panel: Panel) -> Inputs:
        return self.derived(self.scaling(panel))

    def linear(self, inputs: Inputs, heads: dict[str, Head], panel: Panel) -> Linear:
        """The heads' predictors: the outcome's in every arm, and the others' in the arm taken."""
        codes, bags = panel.arm_codes, self._bag(panel)
        linear = {name: np.zeros((panel.n, panel.steps, len(codes)), np.float32) for name in heads}
        width = inputs.covariates.shape[2] + inputs.baseline.shape[1] + 5
        size = _CHUNK_CELLS // (width * panel.steps) + 1
        for start in range(0, panel.n, size):
            subjects = slice(start, start + size)
            part, rows = inputs.take(subjects), panel.present[subjects]
            history, bag = _history(part, rows), bags[subjects][np.nonzero(rows)[0]]
            outcome = _by_arm(self.bags.get("outcome", {}), history, bag, codes)
            linear["outcome"][subjects][rows], history = outcome, _with_outcome(history, outcome)
            for name in heads.keys() - {"outcome"}:
                x = _given(history, part, rows, heads[name].given)
                linear[name][subjects][rows] = _bagged(self.bags.get(name, {}), x, bag)[:, None]
        return linear

    def _bag(self, panel: Panel) -> Array:
        """(n,): the bag that leaves each subject out; or `_BAGS`, for one who was held out."""
        bag = (panel.cluster * _GOLDEN % 1 * _BAGS).astype(int)
        return np.where(np.isin(panel.cluster, self.task.train.cluster), bag, _BAGS)


def _history(inputs: Inputs, rows: Array) -> Array:
    """(columns, rows): the step, the present inputs, their lags and their fading averages."""
    arrivals, (subject, step) = inputs.arrivals(), np.nonzero(rows)
    columns = [step[:, None], arrivals[rows], inputs.baseline[subject], inputs.derived[rows]]
    if rows.shape[1] > 1:
        columns += [lag(arrivals)[rows], fading_average(arrivals, 0.7)[rows]]
    return _stacked([part.T for part in columns])


def _with_outcome(history: Array, outcome: Array) -> Array:
    """The history with the predicted outcome's mean over the arms, which needs no treatment."""
    return _stacked([history, outcome.mean(1)[None]])


def _given(history: Array, inputs: Inputs, rows: Array, given: Given) -> Array:
    """The history with the treatment, and with the outcome, if a head is given them."""
    return _stacked([history, *(v[rows].T for v in (inputs.treatment, inputs.outcome)[:given])])


def _stacked(blocks: list[Array]) -> Array:
    """(columns, rows), with each column contiguous, since a split reads one column at a time."""
    shape = sum(map(len, blocks)), blocks[0].shape[1]
    return np.concatenate(blocks, out=np.empty(shape, np.float32))


def _by_arm(bags: dict[int, Trees], history: Array, bag: Array, codes: Array) -> Array:
    """(rows, arm): the bags' prediction with each arm's codes as the treatment."""
    arms = (_stacked([history, code[:, None].repeat(len(bag), axis=1)]) for code in codes)
    return np.column_stack([_bagged(bags, x, bag) for x in arms])


def _bagged(bags: dict[int, Trees], x: Array, bag: Array) -> Array:
    """Each row by the bag that left it out or, if there is no such bag, by the mean of all."""
    predicted, unseen = np.zeros(len(bag), np.float32), ~np.isin(bag, [*bags])
    for k, trees in bags.items():
        rows = unseen | (bag == k)
        shared_by = np.where(unseen[rows], len(bags), 1)
        predicted[rows] += trees.predict(x.compress(rows, axis=1)) / shared_by
    return predicted
