"""A small discrete law, enumerated: two gates, a terminal event and skipped outcomes.

A path is a tuple of rows (x, a, y, fate). y is None if it is not recorded.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from scipy.special import expit

from deepinc.data.panel import Panel
from deepinc.estimation import Gates, Grid, StepOutcomes, influence_values
from deepinc.estimation.policies.maps import RiskRatio, Shift
from deepinc.estimation.policies.tilt import Arm, Tilt, Toward

T = 3


def _chance(p, value):
    return p if value else 1 - p


def _laws(past, x, a):
    last = past[-1] if past else (0, 0, 0)
    y = 0.4 if last[2] is None else last[2]
    return {
        "x": expit(-0.3 + 0.8 * last[0] - 0.9 * last[1] + 0.6 * y),
        "a": expit(-0.4 + 1.1 * x + 0.7 * last[1] - 0.5 * y),
        "stay": expit(1.5 - 0.8 * x + 0.5 * a - 0.4 * y),
        "record": expit(1.2 + 0.6 * x - 0.7 * a),
        "y": expit(-0.2 + 0.9 * x - 1.2 * a + 0.5 * y + 0.4 * last[1]),
    }


def _ends(x, y):
    return 0.1 + 0.2 * y + 0.05 * x


def enumerate_paths(past=(), p=1.0):
    last = len(past) == T - 1
    for x, a in product((0, 1), repeat=2):
        law = _laws(past, x, a)
        here = p * _chance(law["x"], x) * _chance(law["a"], a)
        skip = here * law["stay"] * (1 - law["record"])
        yield (*past, (x, a, None, "left")), here * (1 - law["stay"]) + skip * last
        if not last:
            yield from enumerate_paths((*past, (x, a, None, "on")), skip)
        for y in (0, 1):
            seen = here * law["stay"] * law["record"] * _chance(law["y"], y)
            if last:
                yield (*past, (x, a, y, "left")), seen
                continue
            back, goes_on = expit(1.4 - 1.3 * y + 0.4 * a), seen * (1 - _ends(x, y))
            yield (*past, (x, a, y, "ended")), seen * _ends(x, y)
            yield (*past, (x, a, y, "left")), goes_on * (1 - back)
            yield from enumerate_paths((*past, (x, a, y, "on")), goes_on * back)


PATHS, CHANCES = zip(*enumerate_paths(), strict=True)
CHANCES = np.array(CHANCES)


def shifted(pi, delta):
    return 1.0 if delta == np.inf else delta * pi / (delta * pi + 1 - pi)


def advised(past, x):
    """A rule that reads the history, and has no answer after a skipped outcome."""
    return x if not past else None if past[-1][2] is None else int(x != past[-1][1])


def towards(pi, delta, past, x):
    if (advice := advised(past, x)) is None:
        return pi
    return shifted(pi, delta) if advice else 1 - shifted(1 - pi, delta)


def arm(pi, delta, past, x):
    return towards(pi, delta, past, x) if past else advised(past, x)


def lot(pi, delta, past, x):
    p = 0.3 + 0.4 * x
    return p * shifted(pi, delta) + (1 - p) * (1 - shifted(1 - pi, delta))


def limited(pi, delta, past, x):
    """A risk ratio that may change only a natural treatment which equals x."""
    if delta < 1:
        return delta * pi if x else pi
    return pi if x else 1 - (1 - pi) / delta


# Each policy, with its chance of treatment worked out apart, and some deltas.
POLICIES = {
    "tilt": (Tilt(), lambda pi, delta, past, x: shifted(pi, delta), [2.5, 0, 0.3, 1, np.inf]),
    "toward": (Toward(), towards, [2.5, 0, 1, np.inf]),
    "arm": (Arm(), arm, [2.5, 1, np.inf]),
    "lot": (Toward(), lot, [2.5, 0, np.inf]),
    "limited": (RiskRatio(), limited, [2.5, 0.3]),
    "risk": (RiskRatio(), lambda pi, d, *_: d * pi if d < 1 else 1 - (1 - pi) / d, [2.5, 0, 0.3]),
    "shift": (Shift(), lambda pi, d, *_: pi + d * (pi if d < 0 else 1 - pi), [-0.25, 0, 1]),
}


def g_formula(horizon, q, past=()):
    """The truth, forwards from the structural equations, with nobody leaving."""
    total = 0.0
    for x, a in product((0, 1), repeat=2):
        law = _laws(past, x, a)
        here = _chance(law["x"], x) * _chance(q(law["a"], past, x), a)
        if len(past) == horizon:
            total += here * law["y"]
            continue
        later = (1 - law["record"]) * g_formula(horizon, q, (*past, (x, a, None)))
        for y in (0, 1):
            onward = g_formula(horizon, q, (*past, (x, a, y)))
            later += (
                law["record"]
                * _chance(law["y"], y)
                * (_ends(x, y) * y + (1 - _ends(x, y)) * onward)
            )
        total += here * later
    return total


class Nuisances:
    """The nuisance functions of any distribution over the paths, by conditioning alone."""

    def __init__(self, chances, horizon, q):
        self.horizon, self.q = horizon, q
        self.mass = defaultdict(float)
        for path, p in zip(PATHS, chances, strict=True):
            for s, row in enumerate(path):
                for k in range(1, 5):
                    self.mass[path[:s], row[:k]] += p
        self.value, self.m = cache(self.value), cache(self.m)

    def stayed(self, past, x, a):
        return self.mass[past, (x, a)] - self.mass[past, (x, a, None, "left")]

    def gates(self, past, x, a, y):
        mass, stayed = self.mass, self.stayed(past, x, a)
        on = mass[past, (x, a, y, "on")]
        return (
            mass[past, (x, 1)] / mass[past, (x,)],
            stayed / mass[past, (x, a)],
            on / (on + mass[past, (x, a, y, "left")]),
            (mass[past, (x, a, 0)] + mass[past, (x, a, 1)]) / stayed,
        )

    def after(self, past, x, a, y):
        return self.onward((*past, (x, a, y, "on")))

    def onward(self, past):
        masses = [self.mass[past, (x,)] for x in (0, 1)]
        return np.average([self.value(past, x) for x in (0, 1)], weights=masses)

    def m(self, past, x, a):
        mass = self.mass
        if len(past) == self.horizon:
            return mass[past, (x, a, 1)] / (mass[past, (x, a, 0)] + mass[past, (x, a, 1)])
        total = mass[past, (x, a, None, "on")] * self.after(past, x, a, None)
        for y in (0, 1):
            ended = mass[past, (x, a, y, "ended")]
            total += ended * y + (mass[past, (x, a, y)] - ended) * self.after(past, x, a, y)
        return total / self.stayed(past, x, a)

    def value(self, past, x):
        q = self.q(self.mass[past, (x, 1)] / self.mass[past, (x,)], past, x)
        return q * self.m(past, x, 1) + (1 - q) * self.m(past, x, 0)


def make_panel(length, treatment, outcome, ended=None, eligible=None):
    n, steps = treatment.shape
    return Panel(
        times=tuple(range(steps)),
        kind="continuous",
        final_only=False,
        group_labels=(),
        ids=np.arange(n).astype(str),
        length=length,
        ended=np.zeros(n, bool) if ended is None else ended,
        baseline=np.zeros((n, 0)),
        covariates=np.zeros((n, steps, 0)),
        treatment=treatment,
        outcome=outcome,
        eligible=np.ones((n, steps), bool) if eligible is None else eligible,
        cluster=np.arange(n),
        weights=np.ones(n),
        group=np.zeros(n, int),
        unseen=np.zeros((n, steps), bool),
    )


def on_paths(
    horizon, delta, window=None, only_x=False, policy="tilt", error=0.0, wrong="pi omega m"
):
    """The paths as a panel, with their gates and (m(0), m(1), m'), each off by `error`."""
    truth, n = Nuisances(CHANCES, horizon, rule(delta, window, only_x, policy)), len(PATHS)
    rows, gates, m = np.full((n, T, 4), np.nan), np.full((n, T, 4), np.nan), np.zeros((n, T, 3))
    for i, path in enumerate(PATHS):
        for s, (x, a, y, _) in enumerate(path):
            past = path[:s]
            rows[i, s] = x, a, y, advised(past, x)
            gates[i, s] = truth.gates(past, x, a, y)
            gates[i, s] *= 1 - error * np.array(
                [("pi" in wrong) * (1 + x), *[("omega" in wrong) * (1 + a)] * 3]
            )
            if s <= horizon:
                m[i, s, :2] = truth.m(past, x, 0), truth.m(past, x, 1)
                m[i, s, 2] = truth.after(past, x, a, y) if s < horizon else 0
                m[i, s] += (
                    error * ("m" in wrong.split()) * np.array([1 + x, 3 - x + s, 2 + (y or 0)])
                )
    ended = np.array([path[-1][3] == "ended" for path in PATHS])
    length = np.array([len(path) for path in PATHS])
    panel = make_panel(
        length, rows[..., 1] == 1, rows[..., 2], ended, (rows[..., 0] == 1) | (not only_x)
    )
    advice = np.nan_to_num(rows[..., 3:], nan=-1).astype(np.int8)
    panel = replace(panel, covariates=rows[..., :1], advice=advice)
    if policy == "lot":
        panel = replace(panel, lots=0.3 + 0.4 * rows[..., :1], advice=np.zeros_like(advice))
    if policy == "limited":
        panel = replace(panel, acts_on=rows[..., :1] == np.arange(2))
    return panel, Gates(*gates.transpose(2, 0, 1)).prepared(panel, 1e-6), m


def phi(horizon, delta, window=None, cap=np.inf, policy="tilt", **options):
    """The product's influence value on every path."""
    panel, ready, m = on_paths(horizon, delta, window, policy=policy, **options)
    outcomes = (
        StepOutcomes(s, *m[panel.length > s, s].T[..., None, None]) for s in range(horizon, -1, -1)
    )
    grid = Grid(np.array([horizon]), np.array([float(delta)]), window, policy=POLICIES[policy][0])
    return influence_values(panel, grid, ready, outcomes, cap)[:, 0, 0]


def rule(delta, window=None, only_x=False, policy="tilt"):
    """The chance of treatment under the intervention, from pi, the past and x."""
    (first, last), q = window or (0, T), POLICIES[policy][1]
    return lambda pi, past, x: (
        q(pi, delta, past, x) if first <= len(past) <= last and (x or not only_x) else pi
    )
