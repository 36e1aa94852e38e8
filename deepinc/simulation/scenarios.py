"""The built-in scenarios, each a function that simulates a study. None describes real people."""

from __future__ import annotations

from functools import partial
from pkgutil import resolve_name

import numpy as np
from scipy.special import expit

from deepinc.data.arrays import Array
from deepinc.errors import InputError, require_choice
from deepinc.simulation.world import Scenario, World


def clinic(world: World) -> None:
    """High blood pressure brings treatment, harm and dropout. Treatment helps smokers most."""
    age, smoker = world.normal(), world.coin(0.4)
    world.baseline = {"age": 55 + 10 * age, "smoker": smoker}
    pressure, treated, harm = world.normal(), np.zeros(world.n), np.zeros(world.n)
    for _ in range(world.steps):
        pressure = 0.55 * pressure + 0.25 * age + 0.3 * smoker - 0.4 * treated + world.normal(0.8)
        high = (pressure > 0.3).astype(float)
        chance = expit(-1.3 + 0.6 * pressure + 0.5 * high + 1.4 * treated)
        treated = world.treat(
            chance, pressure=135 + 12 * pressure, high=high, pulse=70 + world.normal(8)
        )
        stays = expit(1.3 + np.log(world.steps) - 0.55 * pressure - 0.2 * harm + 0.3 * treated)
        harm = 0.35 * harm + np.logaddexp(0, 1.5 * pressure) - (0.6 + 0.8 * smoker) * treated
        harm = harm + world.normal(0.9)
        world.measure(10 + 2 * harm, stays)


def survey(world: World) -> None:
    """A yes/no outcome and a skewed income. People answer, and a bad answer makes them leave."""
    schooling = world.normal()
    world.baseline = {"schooling": schooling}
    wealth, helped, ill = world.normal(), np.zeros(world.n), world.coin(0.3)
    for _ in range(world.steps):
        wealth = 0.7 * wealth + 0.3 * schooling + 0.2 * helped - 0.3 * ill + world.normal(0.7)
        helped = world.treat(
            expit(-0.9 - 0.7 * wealth + 1.2 * helped), income=3e4 * np.exp(1.2 * wealth)
        )
        ill = world.coin(expit(-0.7 - 0.8 * wealth + 1.3 * ill - 0.9 * helped))
        world.measure(ill, 0.985, returns=expit(3.0 - 1.4 * ill + 0.4 * wealth))


def delayed(world: World) -> None:
    """Treatment acts three steps later, and the confounder is a slow average of the past."""
    strain, history = np.zeros(world.n), [np.zeros(world.n)] * 3
    for _ in range(world.steps):
        load = world.normal() - 0.3 * history[-1]
        strain = 0.8 * strain + 0.5 * load
        history.append(world.treat(expit(-2.4 + strain + 4.0 * history[-1]), load=load))
        outcome = np.sin(strain) + strain - 1.2 * history[-4] + world.normal()
        world.measure(outcome, expit(4.4 - 0.6 * strain))


def relapse(world: World) -> None:
    """A high marker starts a relapse, and only a good night's sleep ends it. No column shows it."""
    ill, treated = np.zeros(world.n), np.zeros(world.n)
    for _ in range(world.steps):
        marker, sleep = world.normal() - 0.3 * treated, world.normal()
        ill = np.where(marker > 0.8, 1.0, ill * (sleep < 0.8))
        treated = world.treat(expit(-1.5 + 2.5 * ill + 0.5 * treated), marker=marker, sleep=sleep)
        world.measure(2 * ill - 0.5 * treated + world.normal(), expit(4.5 - 1.5 * ill))


def checklist(world: World) -> None:
    """Referral follows a checklist of cut-offs, some of which count only together."""
    age, packs = world.rng.uniform(35, 85, world.n).round(), world.rng.gamma(1.5, 12, world.n)
    history = {f"history{j + 1}": world.coin(0.3) for j in range(6)}
    world.baseline = {"age": age, "pack_years": packs.round(), **history}
    lasting = 1.2 * (age > 55) * (packs > 15) + 0.9 * history["history1"] * (age < 50)
    tests, referred = np.zeros((5, world.n)), np.zeros(world.n)
    for _ in range(world.steps):
        tests = 0.5 * tests + world.rng.standard_normal(tests.shape)
        tests[0] -= 0.3 * referred
        ticks = lasting + 1.3 * (tests[0] > 0.3) * (tests[1] < 0.6)
        ticks = ticks + (tests[2] > 0) * history["history2"] * (age > 50)
        results = {f"test{j + 1}": test.round(2) for j, test in enumerate(tests)}
        referred = world.treat(expit(-2.0 + 1.3 * ticks + 0.6 * referred), **results)
        world.measure(ticks - 0.5 * referred + world.normal(), expit(4.0 - 0.4 * ticks))


def monitoring(world: World) -> None:
    """A hidden severity is tested now and then. The doctor treats by a running estimate of it.

    A test counts for more the longer it has been since the last one, and is likelier after a
    worrying estimate. An infection hides the severity, so a test taken with a fever is ignored.
    """
    severity, estimate, treated = world.normal(), np.zeros(world.n), np.zeros(world.n)
    doubt = np.ones(world.n)  # the estimate's variance
    for _ in range(world.steps):
        tested, fever = world.coin(expit(-0.2 + 0.5 * estimate)), world.coin(0.35)
        result = severity + 2 * fever * world.normal() + world.normal(0.8)
        trust = tested * (1 - fever) * doubt / (doubt + 0.8**2)
        estimate, doubt = estimate + trust * (result - estimate), (1 - trust) * doubt
        chance = expit(-2.2 + 4 * expit(3 * estimate) + 0.4 * treated)
        treated = world.treat(chance, result=np.where(tested, result, np.nan), fever=fever)
        world.measure(estimate - 0.4 * treated + world.normal(), expit(4.6 - 0.4 * estimate))
        drift = 0.1 - 0.2 * treated
        severity = 0.95 * severity + drift + world.normal(0.35)
        estimate, doubt = 0.95 * estimate + drift, 0.95**2 * doubt + 0.35**2


def survival(world: World) -> None:
    """Time to an event, with a competing event that ends follow-up without it."""
    frail = world.normal()
    world.baseline = {"frailty": frail}
    marker, treated, event, ended = world.normal(), *np.zeros((3, world.n))
    for _ in range(world.steps):
        marker = 0.7 * marker + 0.3 * frail - 0.3 * treated + world.normal(0.6)
        treated = world.treat(expit(-1.6 + 0.8 * marker + 2.2 * treated), marker=marker)
        event = event + (1 - ended) * world.coin(expit(-2.9 + 0.8 * marker - 0.9 * treated))
        ended = np.maximum.reduce([ended, event, world.coin(expit(-4.3 + 0.5 * frail))])
        world.measure(event, expit(3.7 - 0.6 * marker), ended=ended)


def diary(world: World, lasting: float = 0.0) -> None:
    """A walk, chosen afresh each day, eases stress. Each may also lower it for good, by `lasting`.

    Mood depends on today alone, so a lasting effect reaches it only through the covariate.
    """
    worry = world.normal()
    world.baseline = {"worry": worry}
    stress, walked, walks = world.normal(), np.zeros(world.n), np.zeros(world.n)
    for _ in range(world.steps):
        stress = 0.6 * stress + 0.25 * worry - 0.35 * walked - lasting * walks + world.normal(0.7)
        weather = world.normal()
        chance = expit(-0.4 - 0.5 * stress + 0.4 * weather + 0.5 * walked)
        walked = world.treat(chance, stress=stress, weather=weather)
        walks = walks + walked
        mood = 5 - stress - 0.2 * np.maximum(stress, 0) + 0.3 * walked + world.normal(0.9)
        world.measure(mood, expit(1.5 + np.log(world.steps) - 0.3 * stress))


def dosing(world: World) -> None:
    """A painkiller in milligrams: mostly none, and otherwise skewed. More helps less and less."""
    world.dose_unit, age = 50.0, world.normal()
    world.baseline = {"age": 50 + 12 * age}
    pain, units = world.normal(), np.zeros(world.n)
    for _ in range(world.steps):
        pain = 0.6 * pain + 0.2 * age - 0.3 * units + world.normal(0.8)
        chance = expit(-0.9 + 0.8 * pain + 0.8 * (units > 0))
        units = world.dose(chance, 2 + 4 * expit(pain), 0.2, pain=pain)
        disability = 4 + pain - 1.5 * np.tanh(units) + world.normal()
        world.measure(
            disability, expit(3.2 - 0.4 * pain + 0.3 * units), expit(4.5 - 0.3 * disability)
        )


def coded(world: World, vocabulary: int = 3000) -> None:
    """Diagnoses under many rare names. Chronic diseases add up, and come together in the frail.

    Care also follows the kind of the latest acute episode, however long ago it was.
    """
    n, frail = world.n, np.exp(world.normal(0.5))[:, None]
    chronic, acute = np.array([0.9, 0.7, 0.6, 0.5, -0.5, 0, 0, 0]), np.array([1.5, 0.7, 0, -1.0])
    sizes = vocabulary * np.array([1, 4, 2, 6, 3, 1, 5, 2, 3, 2, 4, 3, 24]) // 60
    ill, known = np.zeros((2, n, len(chronic)), bool)
    latest, treated = np.zeros((2, n))
    for step in range(world.steps):
        ill |= world.rng.random(ill.shape) < frail * (0.02 if step else 0.12)
        struck, kind = world.coin(0.35 - 0.1 * treated), world.rng.integers(len(acute), size=n)
        episodes = np.eye(len(acute))[kind] * (struck * world.rng.integers(2, 5, n))[:, None]
        counts = world.rng.poisson(np.column_stack([0.8 * ill, np.full(n, 1.5)]))
        known |= counts[:, :-1] > 0
        latest = np.where(struck, acute[kind], latest)
        risk, all_counts = known @ chronic + latest, np.insert(counts, [-1], episodes, axis=1)
        diagnoses = partial(
            _draw_codes, all_counts.astype(np.int8), sizes, int(world.rng.integers(2**32))
        )
        treated = world.treat(expit(-1.8 + risk + 1.2 * treated), diagnoses=diagnoses)
        world.measure(risk - 0.5 * treated + world.normal(), expit(4.5 - 0.4 * risk))


def _draw_codes(counts: Array, sizes: Array, seed: int) -> list[str]:
    """Return each subject's codes as text, `counts` of each kind. No name shows its kind."""
    subject, kind = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(sizes))
    rank = (sizes[kind] * np.random.default_rng(seed).random(len(kind)) ** 2).astype(int)
    names = np.char.add("C", np.random.default_rng(0).permutation(sizes.sum()).astype(str))
    codes = names[sizes.cumsum()[kind] - 1 - rank].tolist()
    ends = np.bincount(subject, minlength=len(counts)).cumsum().tolist()
    return [" ".join(codes[start:end]) for start, end in zip([0, *ends], ends, strict=False)]


def paper_propensity(x1: Array, x2: Array, treated: Array | float) -> Array:
    """Return the paper's propensity score, from the last step's covariates and treatment."""
    return 0.5 + (treated - 0.5) * np.clip(np.abs(x1 + x2), 0, 1) / 16


def paper(world: World, r_d: float) -> None:
    """Section 7.1 of Kim, Kennedy and Naimi. The true curve is 1 for every delta."""
    x = np.zeros((3, world.n))
    x[2] = 5 * world.coin(0.5) - 2.5
    treated = np.zeros(world.n)
    for step in range(world.steps):
        old, was_treated = x, treated
        drift = world.normal(0.5) * (step > 0)
        x = np.array([old[0] + world.normal(), old[1] * treated + world.normal(), old[2] + drift])
        treated = world.treat(paper_propensity(old[0], old[1], treated), x1=x[0], x2=x[1], x3=x[2])
        logit = r_d + np.where(x[2] > 0, 5, -5) + (treated + was_treated) / 4 + (x[0] + x[1]) / 16
        world.measure(1 + (x[0] + old[0]) / 4 + treated * x[2] + world.normal(), expit(logit))


def eager(world: World, outcome: str) -> None:
    """A simulated trial in the shape of EAGeR: weekly aspirin or placebo, and fading adherence.

    Women try to conceive for 50 weeks. A birth, a loss or those weeks running out ends follow-up.
    """
    aspirin_arm, traits = world.coin(0.5), [world.normal() for _ in range(23)]
    world.baseline = {"aspirin_arm": aspirin_arm} | {
        f"trait_{j + 1}": t for j, t in enumerate(traits)
    }
    fertility, diligence = (traits[0] - traits[1]) / 2, traits[2]
    took, gestation, birth, loss, ended = np.ones(world.n), *np.zeros((4, world.n))
    for week in range(world.steps):
        conceives = world.coin(expit(-3.5 + 0.5 * fertility + 0.35 * took * aspirin_arm))
        pregnant = np.maximum(gestation > 0, conceives) * (1 - ended)
        gestation = gestation + pregnant
        bleeding = world.coin(0.03 + 0.04 * pregnant)
        nausea = world.coin(0.06 + 0.3 * pregnant * (gestation < 13))
        discomfort = world.coin(0.07 + 0.04 * took * aspirin_arm)
        adheres = expit(
            -3.4 + 6.9 * took + 0.3 * diligence - week / 60 - bleeding - 0.5 * discomfort
        )
        signs = {"bleeding": bleeding, "nausea": nausea, "discomfort": discomfort}
        took = world.treat(
            aspirin_arm * adheres, pregnant=pregnant, **signs, visits=world.coin(0.25)
        )
        risk = expit(-4.4 - gestation / 14 + 1.6 * bleeding - 0.3 * fertility - 0.4 * took)
        loss = loss + pregnant * world.coin(risk)
        birth = birth + pregnant * (1 - loss) * (gestation >= 39)
        ended = np.maximum.reduce([ended, loss, birth, (1 - pregnant) * (week >= 50)])
        stays = expit(6.0 + 0.4 * diligence + 0.6 * pregnant - 0.7 * discomfort)
        world.measure(birth if outcome == "birth" else loss, stays, ended=ended)


SCENARIOS = {
    "clinic": Scenario(clinic, 8),
    "single": Scenario(clinic, 1),
    "survey": Scenario(survey, 5),
    "delayed": Scenario(delayed, 20),
    "relapse": Scenario(relapse, 12),
    "checklist": Scenario(checklist, 3),
    "monitoring": Scenario(monitoring, 12),
    "survival": Scenario(survival, 10),
    "diary": Scenario(diary, 100),
    "diary_lasting": Scenario(partial(diary, lasting=0.01), 100),
    "diary_1000": Scenario(diary, 1000),
    "dosing": Scenario(dosing, 5),
    "coded": Scenario(coded, 8),
    "paper09": Scenario(partial(paper, r_d=7.8), 4),
    "paper28": Scenario(partial(paper, r_d=6.3), 4),
    "paper50": Scenario(partial(paper, r_d=4.0), 4),
    "eager_birth": Scenario(partial(eager, outcome="birth"), 89),
    "eager_loss": Scenario(partial(eager, outcome="loss"), 89),
}


def find_scenario(name: str) -> Scenario:
    """Return a built-in scenario by its name, or import the user's own from module.name."""
    if not {".", ":"} & {*str(name)}:
        require_choice("scenario", name, SCENARIOS)
        return SCENARIOS[name]
    try:
        scenario = resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"The scenario {name} cannot be imported ({error}). Put its folder on PYTHONPATH."
        ) from None
    if not isinstance(scenario, Scenario):
        raise InputError(f"{name} must be a deepinc.simulation.Scenario(story, steps).")
    if not scenario.draw(50, 0).table().equals(scenario.draw(50, 0).table()):
        raise InputError(
            f"{name} gives other data each time. Take all its chance from world.normal, world.coin "
            "or world.rng."
        )
    return scenario
