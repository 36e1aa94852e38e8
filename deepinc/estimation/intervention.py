"""The incremental intervention: where delta acts, and what it does to one step.

q = delta pi / (delta pi + 1 - pi)        w = (delta A + 1 - A) / (delta pi + 1 - pi)

For a dose, w = delta^A / E[delta^A | H], of which that is the case of two doses.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Gates, StepOutcomes

# Keeps 1/pi finite when delta is 0 or infinite and a fit calls the treatment taken impossible.
_TINY = 1e-8


def tilt(propensity: Any, treated: Any, up: Any, down: Any, least: Any = None) -> tuple[Any, Any]:
    """q and w for delta = up / down, a form that reaches 0 and infinity.

    It is plain arithmetic, so the network's loss calls it with tensors.
    """
    total = up * propensity + down * (1 - propensity)
    total = total if least is None else total.clip(min=least)
    return up * propensity / total, (treated * up + ~treated * down) / total


@dataclass(frozen=True, eq=False)
class Shift:
    """The intervention at one step, for the subjects present."""

    propensity: Float[ndarray, "rows D"]  # q; for a dose, its mean
    weight: Float[ndarray, "rows D"]  # w
    arms: Float[ndarray, "arms rows D"] | None = None  # for a dose, the share of each arm
    tail: Float[ndarray, "rows D"] | None = None  # and that of the rarest doses

    def value(self, m: StepOutcomes) -> Float[ndarray, "rows H D"]:
        """V = q m(1) + (1 - q) m(0), in the precision of m."""
        precision = np.result_type(m.treated, np.float32)
        if self.arms is not None:
            shares = self.arms.astype(precision)[1:, :, None]
            gains = (q * (arm - m.untreated) for q, arm in zip(shares, m.arms[1:], strict=True))
            return sum(gains, m.untreated)
        q = self.propensity.astype(precision, copy=False)
        return m.untreated + q[:, None] * (m.treated - m.untreated)


@dataclass(frozen=True, eq=False)
class Intervention:
    deltas: Float[ndarray, " D"]
    window: tuple[int, int] | None = None  # the first and last step at which delta acts

    def at(self, panel: Panel, gates: Gates, step: int) -> Shift:
        if panel.doses is not None:
            return self._of_doses(panel, gates, step)
        rows, delta = panel.present[:, step], self._row_deltas(panel, step)
        up, down = np.minimum(delta, 1.0), 1 / np.maximum(delta, 1.0)
        least = np.where((up == 0) | (down == 0), _TINY, 0.0)
        q, w = tilt(
            gates.propensity[rows, step, None], panel.treatment[rows, step, None], up, down, least
        )
        return Shift(np.where(down == 0, 1.0, q), w)

    def _of_doses(self, panel: Panel, gates: Gates, step: int) -> Shift:
        (scale, dose), rows = panel.dosing, panel.present[:, step]
        assert gates.doses is not None
        law, amounts = gates.doses[rows, step].astype(float), scale.amounts[:, None]
        law /= law.sum(1, keepdims=True)
        # Counted from the end that delta favours, so that no power overflows.
        powers = self.deltas ** (amounts - np.where(self.deltas > 1, amounts[-1], amounts[0]))
        forms = np.vstack([scale.amounts, scale.in_tail, scale.interpolation.T])
        total = np.maximum(law @ powers, np.where(self.static, _TINY, 1e-300))
        means = law @ (forms[..., None] * powers) / total
        means[..., self.static] = (forms @ powers[:, self.static])[:, None]
        here = (panel.eligible[rows, step] & in_window(self.window, panel.steps)[step])[:, None]
        means = np.where(here, means, (forms @ law.T)[..., None])
        weight = np.where(here, powers[dose[rows, step]] / total, 1.0)
        return Shift(means[0], weight, means[2:], means[1] * (here & (self.deltas != 1)))

    @property
    def static(self) -> Bool[ndarray, " D"]:
        """Never and always treating, which alone need positivity."""
        return np.isin(self.deltas, (0, np.inf))

    def adherence(self, panel: Panel, gates: Gates, step: int) -> Float[ndarray, "rows D"]:
        """The chance of a treatment that the intervention allows."""
        rows, delta = panel.present[:, step], self._row_deltas(panel, step)
        pi = gates.propensity[rows, step, None]
        ends = (
            [1 - pi, pi]
            if gates.doses is None
            else [gates.doses[rows, step][:, [k]] for k in (0, -1)]
        )
        return np.select([delta == 0, delta == np.inf], ends, 1.0)

    def followed(self, panel: Panel) -> Bool[ndarray, "n T D"]:
        """Every treatment so far is one that the intervention allows."""
        ruled_out = np.where(panel.treatment[..., None], self.deltas == 0, self.deltas == np.inf)
        return ~np.logical_or.accumulate(acts(panel, self.window)[..., None] & ruled_out, axis=1)

    def _row_deltas(self, panel: Panel, step: int) -> Float[ndarray, "rows D"]:
        here = panel.eligible[panel.present[:, step], step]
        return np.where(here[:, None] & in_window(self.window, panel.steps)[step], self.deltas, 1.0)


def acts(panel: Panel, window: tuple[int, int] | None) -> Bool[ndarray, "n T"]:
    """delta acts on this row. Elsewhere the odds stay as they are."""
    return panel.eligible & in_window(window, panel.steps)


def in_window(window: tuple[int, int] | None, steps: int) -> Bool[ndarray, " T"]:
    first, last = window or (0, steps)
    return (np.arange(steps) >= first) & (np.arange(steps) <= last)
