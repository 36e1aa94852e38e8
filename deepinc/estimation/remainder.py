"""Estimates of the bias that the learning has left, for the held-out subjects of one fit.

**The joint check.** Most of the bias is a sum of products of two errors, E[(E[w | H] - 1)(V - V^)]
and the like. Its part in a basis z of the history can be estimated (Liu, Mukherjee and Robins,
2020), here pooled over the steps up to a horizon:

    B = sum over rows i of  a_i z_i' (the mean over other rows j of  z_j e_j)

a is what should have mean 0 if the weights are right, and e is an outcome less its forecast at the
null delta. Pairs come from different blocks of one fold, since one fold's noise is another's model.

**The squared error of pi** adds a bias that no outcome regression cancels. If pi^ has the variance
kappa pi (1 - pi) about the truth, that bias is kappa times the curvature

    C = sum_s W_{s-1} (w_s - 1) S_s
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.estimation.grid import Grid
from deepinc.estimation.policies.intervention import Move
from deepinc.estimation.predictions import Gates, Nuisances, StepOutcomes
from deepinc.estimation.weights import Carried

_BLOCKS = 32  # of whole clusters; the spread among their pairs gives B its standard error
_MAX_LOG_WEIGHT = 3  # on a residual, for those like it who left: larger ones would only add noise
# What B is estimated for. The first two set the errors of that model against those of the outcome
# at the horizon. The last sets the errors of treatment against each step's own outcome, which is
# less noisy, and counts every step as if its effect lasted to the horizon.
SOURCES = ("treatment", "dropout", "step")


class Remainder:
    """Adds up B and C for the held-out subjects of one fit, as the backward pass goes by."""

    def __init__(self, fit: Nuisances, grid: Grid, gates: Gates, carried: Carried) -> None:
        self.panel, self.grid, self.gates, self.carried = fit.test, grid, gates, carried
        self.probes, panel = fit.probes, fit.test
        self.checked = np.arange(panel.n) < len(self.probes.values)
        block = np.unique(panel.cluster, return_inverse=True)[1] % _BLOCKS
        self.block = np.where(self.checked, block, -1)
        self.curvature = np.zeros((len(grid.horizons), len(grid.deltas)))
        # For each term of B, the sums of z e by block: (blocks, basis, H).
        self.residual_sums: dict[str, ndarray] = {}
        # The log of each row's chance of having come so far, and of its outcome being recorded.
        passing = np.log(gates.retention * gates.returning)
        self.arrived = passing.cumsum(1) - passing
        final = np.log(gates.retention * np.where(panel.ends, 1, gates.recording))
        final[:, 1:] += 0 if gates.attending is None else np.log(gates.attending[:, :-1])
        last = np.minimum(np.arange(panel.steps), panel.length[:, None] - 1)
        self.finished = np.take_along_axis(self.arrived + final, last, axis=1)

    def watch(self, block: Grid, outcomes: Iterable[StepOutcomes]) -> Iterator[StepOutcomes]:
        """Yield the outcome regressions of a block of horizons, adding each to the sums."""
        null = np.flatnonzero(self.grid.deltas == self.grid.policy.null)[:1]
        for m in outcomes:
            move = self.grid.intervention.at(self.panel, self.gates, m.step)
            horizons, at_null = block.ahead(m.step), m.map(lambda part: part[..., null])
            self._add_residuals(horizons, move, at_null)
            if move.policy.has_score:
                self._add_curvature(horizons, move, at_null)
            yield m

    def sums(self) -> dict[str, Float[ndarray, "1 H D"]]:
        """Return B with its variance, and C, on the scale of a sum over all held-out subjects."""
        totals, variances = np.zeros((2, len(SOURCES), *self.curvature.shape))
        for h, pairs in enumerate(self._pairs()):
            for source, products in pairs.items():
                place = SOURCES.index(source), h
                totals[place], variances[place] = _pair_total(products)
        weights = self.panel.weights
        scale = self.probes.spread * weights.sum() / max(weights[self.checked].sum(), 1e-300)
        sums = {"curvature": self.curvature[None]}
        for k, source in enumerate(SOURCES):
            sums[f"{source}_bias"] = scale * totals[None, k]
            sums[f"{source}_bias_squares"] = scale**2 * variances[None, k]
        return sums

    def _add_curvature(self, horizons: ndarray, move: Move, m: StepOutcomes) -> None:
        """Add this step's term to C."""
        arm_shares = self.panel.scale.interpolation
        survey = self.panel.weights[move.choice.rows[0], None]
        factor = survey * self.carried[m.step] * (move.weight - 1) * move.score_weight
        taken, under_policy = arm_shares[move.choice.taken].T[..., None], move.mean(arm_shares.T)
        columns = np.searchsorted(self.grid.horizons, horizons)
        for arm, change in zip(m.arms, taken - under_policy, strict=True):
            self.curvature[columns] += (arm - m.untreated)[..., 0].T @ (factor * change)

    def _add_residuals(self, horizons: ndarray, move: Move, m: StepOutcomes) -> None:
        """Add this step's e to each term."""
        panel, s, rows = self.panel, m.step, move.choice.rows
        y = panel.carried_outcome[np.ix_(rows[0], horizons)]
        log_weight = self.arrived[rows][:, None] - self.finished[rows[0]][:, horizons]
        weight = np.exp(np.minimum(log_weight, _MAX_LOG_WEIGHT)) / self.probes.spread

        def residual(forecast: ndarray) -> ndarray:
            return np.nan_to_num(y - forecast[..., 0]) * weight

        given_treatment = residual(panel.taken(m.arms, s))
        null_value = replace(move, deltas=np.array([move.policy.null])).value(m)
        residuals = {"choice": residual(null_value), "staying": given_treatment}
        if move.policy.needs_positivity:
            residuals["surprise"] = given_treatment * _treatment_interaction(move)[1]
        if m.after is not None:
            residuals["returning"] = residual(m.after) * (horizons > s)
        blocks, columns = self._blocks(move), np.searchsorted(self.grid.horizons, horizons)
        for term, facing in self._facing(move).items():
            if term in residuals:
                sums = blocks.sums(residuals[term] * facing[:, None], self._width(term))
                if term not in self.residual_sums:
                    shape = *sums.shape[:2], len(self.grid.horizons)
                    self.residual_sums[term] = np.zeros(shape, np.float32)
                self.residual_sums[term][..., columns] += sums

    def _pairs(self) -> Iterator[dict[str, Float[ndarray, "blocks blocks D"]]]:
        """Yield, by horizon and source, one block's sum of z a times another's sum of z e."""
        error_sums: dict[str, ndarray] = defaultdict(lambda: np.zeros(()))
        masses: dict[str, float] = defaultdict(float)
        step_sums, step_mass = np.zeros((_BLOCKS, self._width("choice"), 1)), 0.0
        for s in range(self.grid.horizons[-1] + 1):
            move = self.grid.intervention.at(self.panel, self.gates, s)
            blocks, facing = self._blocks(move), self._facing(move)
            for term, errors in self._errors(move).items():
                sums = blocks.sums(errors * facing[term][:, None], self._width(term))
                error_sums[term] = error_sums[term] + sums
                masses[term] += blocks.mass(facing[term])
            step_residuals = self.probes.residuals[
                np.flatnonzero(move.choice.rows[0] & self.checked), s
            ]
            step_residuals = np.pad(
                step_residuals, (0, len(move.acts) - len(step_residuals)), constant_values=np.nan
            )
            known = facing["choice"] & ~np.isnan(step_residuals)
            step_sums += blocks.sums(
                np.where(known, step_residuals, 0)[:, None], self._width("choice")
            )
            step_mass += blocks.mass(known)
            if s not in self.grid.horizons:
                continue
            h = np.searchsorted(self.grid.horizons, s)
            pairs = {"step": _products(error_sums["choice"], step_sums[..., 0], step_mass)}
            for term, sums in self.residual_sums.items():
                source = "treatment" if term in ("choice", "surprise") else "dropout"
                products = _products(error_sums[term], sums[..., h], masses[term])
                pairs[source] = pairs.get(source, 0) + products
            yield pairs

    def _errors(self, move: Move) -> dict[str, Float[ndarray, "rows D"]]:
        """Return a, for each term of B."""
        panel, gates, rows = self.panel, self.gates, move.choice.rows
        carried, staying = self.carried[rows[1]], panel.stays[rows] / gates.retention[rows]
        returning = panel.returns[rows] / gates.returning[rows]
        errors = {
            "choice": carried * (move.weight - 1),
            "staying": carried * move.weight * (staying - 1)[:, None],
            "returning": carried * move.weight * (staying * (returning - 1))[:, None],
        }
        if move.policy.needs_positivity:
            errors["surprise"] = carried * _treatment_interaction(move)[0]
        return errors

    def _facing(self, move: Move) -> dict[str, Bool[ndarray, " rows"]]:
        """Return the rows that count in each term of B."""
        rows = move.choice.rows
        choosing = move.acts & self.panel.free[rows]
        staying, returning = self.gates.retention[rows] < 1, self.gates.returning[rows] < 1
        return {
            "choice": choosing,
            "surprise": choosing,
            "staying": staying,
            "returning": returning,
        }

    def _width(self, term: str) -> int:
        """Return how many columns of the basis are known at that term's gate."""
        history, with_treatment, with_outcome = self.probes.widths
        return {"staying": with_treatment, "returning": with_outcome}.get(term, history)

    def _blocks(self, move: Move) -> _Blocks:
        present, step = move.choice.rows
        weights = self.panel.weights[present]
        return _Blocks(self.block[present], weights, self.probes.values[:, step], present)


def _treatment_interaction(move: Move) -> tuple[ndarray, ndarray]:
    """Return a, and the factor on e, for the term in which z is multiplied by A - E[A | H].

    Only a modified treatment policy has that term.
    """
    choice, scale = move.choice, move.choice.panel.scale.standardised
    expected = (choice.law @ scale)[:, None]
    surprise = scale[choice.taken, None] - expected
    surplus = move.weight * surprise - (move.mean(scale) - expected)
    return surplus, surprise / max(np.mean(surprise**2), 1e-3)


def _products(error_sums: ndarray, residual_sums: ndarray, mass: float) -> ndarray:
    """Return the products, (blocks, blocks, D), per unit of `mass`: the weight of all rows."""
    return residual_sums @ error_sums / max(mass * (1 - 1 / _BLOCKS), 1e-300)


def _pair_total(products: Float[ndarray, "blocks blocks D"]) -> tuple[ndarray, ndarray]:
    """Return the sum over pairs of different blocks, and its variance as a U-statistic."""
    count, different = _BLOCKS * (_BLOCKS - 1), ~np.eye(_BLOCKS, dtype=bool)[..., None]
    pairs = (products + products.swapaxes(0, 1)) / 2 * different
    total = pairs.sum((0, 1))
    deviations = (pairs - total / count) * different
    # The variance if neither model has an error in the basis. The jackknife counts that twice.
    of_pairs = 2 * (deviations**2).sum((0, 1))
    jackknife = 4 * (deviations.sum(1) ** 2).sum(0) * _BLOCKS * (_BLOCKS - 1) / (_BLOCKS - 2) ** 2
    return total, np.maximum(jackknife - of_pairs, of_pairs)


class _Blocks:
    """The subjects present at a step, laid out by block and padded with rows of no weight."""

    def __init__(self, block: ndarray, weights: ndarray, probes: ndarray, present: ndarray) -> None:
        order = np.flatnonzero(block >= 0)
        order = order[np.argsort(block[order], kind="stable")]
        sizes = np.bincount(block[order], minlength=_BLOCKS)
        filled = np.arange(sizes.max()) < sizes[:, None]
        self.rows = np.zeros(filled.shape, int)
        self.rows[filled] = order
        self.weights = weights[self.rows] * filled
        self.z = probes[np.flatnonzero(present)[self.rows] * filled]

    def sums(self, values: Float[ndarray, "rows any"], width: int) -> ndarray:
        """Return each block's weighted sum of z times the values, (blocks, width, any)."""
        weighted = values[self.rows] * self.weights[..., None]
        return self.z[..., :width].mT @ weighted.clip(-1e15, 1e15).astype(np.float32)

    def mass(self, counted: Bool[ndarray, " rows"]) -> float:
        """Return the total weight of the rows counted."""
        return float((self.weights * counted[self.rows]).sum())
