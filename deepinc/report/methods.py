"""Writes the Methods paragraph of a report."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np

from deepinc.crossfit.job import sample_of
from deepinc.estimation.controls import CONTROLS_LEVEL
from deepinc.estimation.policies.tilt import Tilt
from deepinc.estimation.reliability import LASTING_LEVEL
from deepinc.report import text
from deepinc.report.protocol import eligibility, time_zero
from deepinc.report.question import question, treatment_words
from deepinc.results.record import Record
from deepinc.results.scores import contributions

MAX_LISTED_COVARIATES = 12  # keeps the sentence readable; the page lists them all
_STANDARD_ERRORS = {
    "ipw": "the spread of the weighted outcomes, with the weights treated as known",
    "gcomp": "{resamples:,} bootstrap resamples",
    "complete_case": "the spread of the outcomes in each group",
}


def methods(record: Record) -> str:
    """Return a Methods paragraph that describes this run."""
    sentences = [
        _estimand(record),
        *_design(record),
        *_modelling(record),
        *_history(record),
        *_follow_up(record),
        *_inference(record),
        *_extensions(record),
        f"We used deepinc {record.origin.release}.",
    ]
    return " ".join(sentences)


def _estimand(record: Record) -> str:
    """Say what was estimated, in whom, and by which estimator."""
    estimator, n = record.settings.chosen_estimator, record.panel.n
    quantity = " and the ".join(map(text.quantity, record.each_outcome))
    scope, who = text.scope(record), "subjects" if record.panel.trial is None else "entries"
    if not estimator.models:
        if record.settings.rules:
            who = "who never (δ = 0) or always (δ = ∞) followed the rule"
        else:
            who = "untreated (δ = 0) or treated (δ = ∞)"
        return (
            f"Of {n:,} subjects, we took those still observed at each time, and gave the "
            f"{quantity} among those {who} {scope} so far, or among "
            "them all (δ = 1). No model was fitted, and neither confounding nor dropout was "
            "adjusted for."
        )
    asked = f"We estimated the {quantity} had {question(record).strategy}"
    if estimator.population:
        return (
            f"{asked}, using the estimator of Kennedy, 2019, on the {n:,} subjects who "
            "finished. Those who left were excluded, with no adjustment for dropout."
        )
    return (
        f"{asked} and had nobody left, {question(record).kind}, in {n:,} {who}, using "
        f"{estimator.title}."
    )


def _design(record: Record) -> Iterator[str]:
    """Say who was eligible, and how trials, known propensities and other outcomes were handled."""
    layout, panel = record.origin.layout, record.panel
    if layout.eligible:
        yield f"We included {eligibility(layout).replace('Subjects', 'subjects', 1)}."
    if panel.trial is not None:
        yield (
            f"We emulated {len(np.unique(panel.trial))} sequential trials, a step apart, of "
            f"{len(np.unique(panel.persons)):,} people. Each person entered every trial at whose "
            "start they were at risk and eligible, with what came before as their first history. "
            "Estimates are means over all entries, and the person was the unit of cross-fitting "
            "and of the standard errors."
        )
    if panel.treatment_only is not None:
        yield (
            "Since not every trial could reach the last time, the trial's number entered the "
            "propensity score alone, which assumes that the trials were alike."
        )
    if record.study.audit.found("sampled_entries"):
        yield "Entries were sampled within each first treatment, and weighted to stand for all."
    if layout.propensity:
        yield f"The propensity score was known by design ({layout.propensity}), where given."
    if record.study.shared is not None:
        yield (
            "All outcomes shared the cohort, the folds and the models of treatment and dropout, "
            "and each had penalised regressions of its own. Follow-up for one went on after "
            "another, whose past was in the history."
        )
    if record.further:
        yield "Bands hold for all outcomes together, by Šidák's inequality."
    if record.controls is not None:
        p_value = record.tests["p_value"].iloc[-1]
        if np.isnan(p_value):
            verdict = "could not be made"
        elif p_value < CONTROLS_LEVEL:
            verdict = f"rejected that (p = {p_value:.2g})"
        else:
            verdict = f"did not reject that (p = {p_value:.2g})"
        yield (
            f"We estimated the effect on {len(record.controls.names)} negative control outcome(s) "
            f"(Lipsitch and others, 2010) in the same way; a joint test that all were null "
            f"{verdict}."
        )


def _modelling(record: Record) -> Iterator[str]:
    """Say how the models were fitted, and how the weights were bounded."""
    settings, estimator = record.settings, record.settings.chosen_estimator
    if not estimator.models:
        return
    used = {k: v for k, v in contributions(record.scores).items() if k in estimator.models}
    learner = settings.chosen_learner().described(record.panel.steps, used)
    models = _joined([*estimator.models]).capitalize()
    sentence = f"{models} were modelled on the recorded history by {learner}"
    if estimator.cross_fitted:
        sentence += f", with {settings.folds}-fold cross-fitting (Chernozhukov and others, 2018)"
    if settings.repeats > 1:
        sentence += f", repeated {settings.repeats} times"
    yield f"{sentence}."
    yield from _pretraining(record)
    if "dropout" in estimator.models:
        yield (
            "In the inverse probability of censoring weights, probabilities of staying were "
            f"floored at {settings.floor}."
        )
    # Weights enter only the diagnostics of a bootstrapped estimator.
    if np.isfinite(settings.bounds(record.panel).cap) and not estimator.bootstrapped:
        yield "Cumulative weights were capped at the square root of the sample size."


def _pretraining(record: Record) -> Iterator[str]:
    state = next(iter(record.fitted.states.values()), {})
    if "pretrained" not in state:
        return
    about = json.loads(str(state["pretrained"]["about"]))
    whom = "whom the eligibility criteria left out" if about["left_out"] else "from another table"
    tuned = record.settings.has_network and not record.settings.network.freeze
    yield (
        f"The models also had the state of an encoder that was pretrained on {about['subjects']:,} "
        f"people {whom}, none of whom was in the study, and was then "
        f"{'tuned in each fold' if tuned else 'frozen'}."
    )
    states = record.fitted.states.values()
    if unused := sum(not state.get("uses_pretrained", True) for state in states):
        yield f"It added nothing in {unused} of the {len(states)} folds, which did without it."


def _samples(record: Record) -> Iterator[str]:
    """Say which models were trained on a subsample. The first fold stands for all."""
    state = next(iter(record.fitted.states.values()), {})
    if size := sample_of(state):
        yield f"Each fold's models were trained on a random sample of {size:,} subjects."
    if sizes := [f"{int(size):,} for {name}" for name, size in state.get("samples", {}).items()]:
        yield f"Of a fold's training subjects, random samples were used: about {_joined(sizes)}."


def _history(record: Record) -> Iterator[str]:
    """Say what the models adjusted for, and what was assumed."""
    estimator, panel = record.settings.chosen_estimator, record.panel
    if not estimator.models:
        return
    held = []
    for role, kind in (("baseline", "baseline"), ("covariate", "time-varying")):
        columns = _columns(record, role)
        if not columns:
            continue
        listed = ", ".join(columns[:MAX_LISTED_COVARIATES])
        if len(columns) > MAX_LISTED_COVARIATES:
            listed += " and others"
        noun = "covariates" if len(columns) > 1 else "covariate"
        held.append(f"{len(columns)} {kind} {noun} ({listed})")
    if panel.codes is not None:
        held.append(f"{len(panel.codes.names):,} codes, grouped within each fold's training part")
    if panel.steps > 1:
        held.append("earlier treatments" if panel.final_only else "earlier treatments and outcomes")
    yield f"The history held {_joined(held)}." if held else "No covariates were adjusted for."
    sample = record.sample[1]
    if np.isnan(sample.baseline).any() or np.isnan(sample.covariates[sample.present]).any():
        yield "Missing covariate values were marked by indicators."
    yield from _samples(record)
    yield _assumptions(record)


def _assumptions(record: Record) -> str:
    """List the identifying assumptions, but for those that a sensitivity analysis relaxes."""
    settings, panel = record.settings, record.panel
    assumed = ["consistency"]
    if not settings.confounding:
        assumed.append("no unmeasured confounding")
    anyone_lost = not panel.observed[:, panel.measured].all()
    if "dropout" in settings.chosen_estimator.models and anyone_lost:
        if not settings.dropout:
            assumed.append("that lost outcomes were missing at random")
        assumed.append("that everyone had some chance of staying")
    policy = record.grid.policy
    if policy.needs_positivity or record.settings.arms or policy.strict(record.grid.deltas).any():
        assumed.append(question(record).positivity)
    return f"We assumed {_joined(assumed)}."


def _follow_up(record: Record) -> Iterator[str]:
    """Say how time was cut into steps, and how gaps and terminal events were treated."""
    layout, panel = record.origin.layout, record.panel
    if layout.every:
        origin, steps = time_zero(layout), panel.steps // panel.parts
        step = f"{layout.every:g}" if isinstance(layout.every, float) else layout.every
        yield f"Follow-up was cut into {steps} steps of length {step}, from {origin}."
    if panel.parts > 1:
        yield f"Since treatment changed within them, each was divided into {panel.parts} parts."
    if layout.stop or layout.has_records:
        yield (
            "Treatment was taken at the start of each step, with the covariates known then or when "
            "it last changed, and losses within a step followed the actuarial rule."
        )
    if panel.unseen.any():
        yield "At a missed visit, the last treatment and covariates were carried forward."
    elif any(record.study.audit.cut):
        cut = sum(record.study.audit.cut)
        yield f"Follow-up of {cut:,} subjects was censored at their first gap."
    if panel.kind == "risk" and panel.has_competing_events:
        yield "Competing events ended follow-up and were not censored."
    elif panel.kind != "risk" and panel.ends[:, :-1].any():
        yield "After a terminal event, the outcome kept its last value."


def _inference(record: Record) -> Iterator[str]:
    """Say where the standard errors, bands and tests came from."""
    settings, layout = record.settings, record.origin.layout
    errors = _STANDARD_ERRORS.get(settings.estimator, "the efficient influence function")
    if layout.weights:
        models = "model and " if settings.chosen_estimator.models else ""
        yield f"Survey weights ({text.role_name(record, 'weights')}) entered every {models}mean."
    design = [
        f"{how} by {_joined(_columns(record, role))}"
        for role, how in (("cluster", "clustered"), ("strata", "stratified"))
        if getattr(layout, role)
    ]
    yield (
        f"Standard errors came from {errors.format(resamples=settings.resamples)}"
        f"{f', {_joined(design)}' if design else ''}, and {100 * settings.level:g}% uniform bands "
        f"from {settings.draws:,} draws of the multiplier bootstrap, widened by up to a tenth "
        "where the effective sample size was small. We tested the null of no "
        "effect by the largest t statistic among the contrasts that passed the diagnostics of "
        "the weights."
    )
    yield from _allowances(record)
    if record.panel.kind == "risk" and len(record.grid.horizons) > 1:
        yield "Cumulative risks were made to rise over time by isotonic regression."
    if record.pooled:
        yield (
            f"We pooled {record.pooled[0].imputations} imputations (Rubin, 1987), with adjusted "
            "degrees of freedom (Barnard and Rubin, 1999)."
        )


def _allowances(record: Record) -> Iterator[str]:
    """Say what the intervals allow for. Runs saved in formats 1 to 3 had no allowances."""
    if record.cells.bias is None:
        return
    if record.cells.propensity_bias is not None:
        yield (
            "Intervals were moved and widened by an estimate of the bias that the learning left "
            "(after Liu, Mukherjee and Robins, 2020)."
        )
    events = ""
    if record.panel.kind != "continuous":
        events = ", and one subject was added to each outcome (Agresti and Caffo, 2000)"
    yield f"For small samples, they used a t distribution on the effective sample size{events}."


def _extensions(record: Record) -> Iterator[str]:
    """Describe any subgroups, doses, limited memory and sensitivity analysis."""
    settings = record.settings
    if settings.by and record.panel.modifier is None:
        columns = _joined(_columns(record, "by"))
        yield f"Effects were also estimated within each subgroup of {columns}."
    elif settings.by:
        yield (
            f"Effects along {text.role_name(record, 'by')} came from regressing the influence "
            "values on a natural cubic spline with four knots."
        )
    if record.panel.doses is not None and type(record.grid.policy) is Tilt:
        yield (
            "The intervention is an exponential tilt of the dose's conditional law (Schindl, Shen "
            f"and Kennedy, 2024), which we modelled on {len(record.panel.doses.values)} values."
        )
    if record.cells.lasting is not None and settings.memory:
        p_value = np.fmin.reduce(record.cells.lasting, axis=None)
        test = "failed" if p_value < LASTING_LEVEL else "passed"
        test = "could not be tested" if np.isnan(p_value) else f"{test} a test at the 1% level"
        yield (
            f"For horizons after step {2 * settings.memory}, the weights were faded with a memory "
            f"of {settings.memory} steps towards their regression on the present state, in the "
            "manner of double reinforcement learning (Kallus and Uehara, 2020). This assumes that "
            f"the past acts only through that state, an assumption which {test}."
        )
    if settings.confounding:
        yield (
            "To allow for unmeasured confounding, we set a constant confounding function (Robins, "
            f"1999) of {settings.confounding:g}{treatment_words(record).per_unit}."
        )
    if settings.dropout:
        yield f"Lost outcomes were given a delta adjustment of {settings.dropout:g}."


def _columns(record: Record, role: str) -> list[str]:
    """Return the labels, or else the names, of the columns in a role."""
    names, columns = text.column_labels(record), record.study.audit.columns
    return [names.get(name, name) for name, its_role, _ in columns if its_role == role]


def _joined(items: list[str]) -> str:
    """Join items as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
