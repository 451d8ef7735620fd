"""The plain verdict that opens a report: protected against what, assuming what, and at what gain and cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ispec_tasks.common import Words, listed
from ispec_tasks.evaluation import (
    HELD_OUT_SITE,
    HOLDOUT,
    MEAN,
    NEW,
    WORST,
    Comparison,
    Evaluation,
    MetricRow,
    MetricTable,
    RepeatedSplits,
    Standing,
    calibration_differs,
    calibration_p_values,
    compare_with_ordinary,
)
from ispec_tasks.evaluation.lineup import DROP_MUTABLE, ISPEC, UNSTABLE
from ispec_tasks.model.model import Model
from ispec_tasks.report.results import Results
from ispec_tasks.stats import Answer, Metric


@dataclass(frozen=True)
class Verdict:
    headline: str
    protected: list[str]
    unprotected: list[str]
    assumes: list[str]
    gain_and_cost: list[str]


def give_verdict(results: Results, model: Model, evaluation: Evaluation) -> Verdict:
    metric = model.kind.headline
    return Verdict(
        headline=headline_of(model, evaluation.metrics, metric, results.cohort.words),
        protected=[protection_of(model)],
        unprotected=list(_unprotected(results, evaluation)),
        assumes=list(_assumptions(results, model)),
        gain_and_cost=list(_gain_and_cost(results, evaluation, metric)),
    )


def headline_of(model: Model, metrics: MetricTable, metric: str, words: Words) -> str:
    if not model.estimand.inputs:
        return "Only a constant prediction is stable under this spec. It cannot tell patients apart."
    if not model.estimand.mutable:
        return "This model is protected against no shift."
    if model.assurance.no_exact_model:
        return "No model is exactly stable to these habits. This is the one whose worst case is least."
    if model.assurance.level == "refuted":
        return "Do not take this model for stable: the training sites contradict that."
    return judge_stability(metrics, metric, words, is_partial=model.is_partly_protected)


def judge_stability(metrics: MetricTable, metric: str, words: Words, *, is_partial: bool = False) -> str:
    found = compare_with_ordinary(metrics, metric)
    model, virtue = ("partly protected model", "protection") if is_partial else ("stable model", "stability")
    if found is None:
        return f"A {model} was found, but these data cannot show whether {virtue} pays at every new site."
    these = f"{words.at.title()} these {found.n_sites} {words.sites}, each left out of training, the {model}"
    if found.at_new_sites is not Standing.UNCLEAR:
        opening = f"{virtue.title()} {'paid' if found.at_new_sites is Standing.BETTER else 'did not pay'}"
        return (
            f"{opening}: {words.at} {words.sites} like these, expect the {model} to do {found.at_new_sites.value} "
            f"than an ordinary one on average.{_exceptions(found)}"
        )
    if found.on_average in (Standing.BETTER, Standing.WORSE):
        return (
            f"{these} did {found.on_average.value} than an ordinary one on average.{_exceptions(found)} "
            "They are too few, or too unlike, to promise the same at a new one."
        )
    if found.on_average is Standing.EQUAL and not (found.may_lose_at or found.gains_at or found.loses_at):
        return f"{these} did about as well as an ordinary one, at every one."
    if found.on_average is Standing.EQUAL or found.gains_at or found.loses_at:
        doubt = f" A real loss at {listed(found.may_lose_at, most=2)} is not ruled out." if found.may_lose_at else ""
        opening = f"On average over these {found.n_sites} {words.sites}, the {model} was {_against(found)}."
        return opening + (_exceptions(found) or doubt)
    return f"A {model} was found, but these data are too few to show whether it does better or worse at a new site."


def _against(found: Comparison) -> str:
    return f"{found.on_average.value} {'with' if found.on_average is Standing.EQUAL else 'than'} an ordinary one"


def _exceptions(found: Comparison) -> str:
    """The sites that the average hides."""
    sites = {Standing.BETTER: found.gains_at, Standing.WORSE: found.loses_at}
    clauses = [
        f"{standing.value} at {listed(names, most=2)}"
        for standing, names in sites.items()
        if names and standing is not found.on_average
    ]
    return f" It did {', and '.join(clauses)}." if clauses else ""


def protection_of(model: Model) -> str:
    names = ", ".join(model.mutable)
    if model.adaptation and model.adaptation.gave_up:
        return f"Nothing: it was adapted to one site's {', '.join(model.adaptation.gave_up)}."
    if not names:
        return "Nothing: this is an ordinary model."
    if model.assurance.level == "refuted":
        return f"Nothing for certain. The data show that a change in what determines {names} reaches it."
    if model.is_partly_protected and model.protection:
        limit = f" up to {model.protection.withstands:.2g} standard deviations" if model.protection.withstands else ""
        return f"In part only: a shift in {names}{limit}. It is not protected against every change."
    if model.assurance.level == "unchecked":
        return f"A change in what determines {names}, if the assumptions below hold. They could not be tested."
    return f"A change in what determines {names}, even a reversal."


def calibration_check(metrics: MetricTable, protocol: str, model: str, words: Words) -> str:
    """Whether that model's calibration differs by site under that protocol, which no declared shift could cause."""
    tested = calibration_p_values(metrics, protocol, model)
    if not tested:
        return f"Too few {words.sites} have enough data to tell whether calibration differs between them."
    figures = ", ".join(
        f"{part.name.lower()} p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}" for part, p in tested.items()
    )
    between = (
        f"between the {words.sites} left out" if protocol == HELD_OUT_SITE else f"between the training {words.sites}"
    )
    if calibration_differs(metrics, protocol, model=model) is Answer.PASS:
        return f"Its calibration still differs {between} ({figures}). Check it on new patients, and recalibrate there."
    return f"No difference in its calibration was detected {between} ({figures})."


def explain_gaps(results: Results, evaluation: Evaluation) -> str | None:
    """Why the stable model has no figures at some left-out sites, and what to do about it."""
    sites = [site for left_out, choice in evaluation.folds.items() if choice.estimand is None for site in left_out]
    if not sites:
        return None
    if results.study.mutable == "shifted":
        remedy = "Name the mutable variables yourself."
    else:
        remedy = "Knowledge of what the habits move, stated as 'affects', would settle it."
    return f"Without {listed(sites, most=4)}, the other sites gave no stable model. {remedy}"


def _unprotected(results: Results, evaluation: Evaluation) -> Iterator[str]:
    yield from shifts_not_covered(results)
    metrics, protocol = evaluation.metrics, evaluation.calibration_protocol
    if calibration_differs(metrics, protocol) is Answer.PASS:
        yield calibration_check(metrics, protocol, ISPEC, results.cohort.words)


def shifts_not_covered(results: Results) -> Iterator[str]:
    """Those that can reach the study's own model."""
    target = results.cohort.target
    reaching = results.undeclared_shifts
    if any(shift.variable == target for shift in reaching):
        yield (
            f"The mechanism of {target} itself differs between sites. "
            "The guarantee covers the declared mechanisms only, so recalibrate at a new site."
        )
    if others := [f"{shift.variable} ({shift.effect:.2f})" for shift in reaching if shift.variable != target]:
        more = f" and {len(others) - 6} more" if len(others) > 6 else ""
        yield f"Shifts seen in these data that can reach the model, with their sizes: {', '.join(others[:6])}{more}."
    yield "Any other mechanism that changes at a new site, and any change in which patients go unmeasured."


def _assumptions(results: Results, model: Model) -> Iterator[str]:
    for sentence in model.knowledge.sentences():
        yield f"Your knowledge that {sentence}."
    if results.study.discovery.graph:
        yield "That the supplied graph is right."
    elif results.study.search.procedure == "paper":
        if claims := model.pag.contradictions:
            yield f"The data contradict the knowledge, which was kept. Alone they suggest: {listed(claims)}."
        doubt = " Its tests contradicted one another, and it had to be repaired." if model.pag.was_repaired else ""
        yield f"That the learned graph is right. It is an estimate, and may miss or misdirect an edge.{doubt}"
    elif model.estimand.mutable and model.assurance.level != "knowledge":
        yield "That the habits reach no other columns, and act on the outcome in no other way, than the sites suggest."
        if not model.estimand.is_conditional:
            yield "That nothing unrecorded drives both a habit and a column that the formula adjusts for it."
    if results.cohort.site:
        yield (
            f"That nothing causes {results.cohort.site}. "
            "If a patient's condition decides it, case mix shows up as shifts."
        )


def _gain_and_cost(results: Results, evaluation: Evaluation, metric: Metric) -> Iterator[str]:
    metrics, name = evaluation.metrics, metric.label
    if planted := ", ".join(results.study.planted):
        yield f"The shift in {planted} was planted, so these figures show a simulated habit and not a real one."
    away = metrics.get(HELD_OUT_SITE, ISPEC, MEAN, metric.difference)
    if away.is_defined:
        yield f"At a site left out of training, {name} changed by {_with_interval(away)} against using all features."
    if (beyond := metrics.get(HELD_OUT_SITE, ISPEC, NEW, metric.difference)).is_defined:
        yield (
            f"Allowing for how {results.cohort.words.sites} vary, the mean change at new ones lies between "
            f"{beyond.lower:+z.3f} and {beyond.upper:+z.3f}."
        )
    if gaps := explain_gaps(results, evaluation):
        yield gaps
    worst, baseline = (metrics.get(HELD_OUT_SITE, model, WORST, metric) for model in (ISPEC, UNSTABLE))
    if worst.is_defined and baseline.is_defined:
        yield f"Its worst {name} at such a site was {worst.value:.3f}, against {baseline.value:.3f}."
    if (home := metrics.get(HOLDOUT, ISPEC, MEAN, metric.difference)).is_defined:
        yield f"At the sites it was trained on, {name} changed by {_with_interval(home)}."
    yield from _single_site_training(evaluation.repeated, name)
    if ISPEC in (stress := evaluation.stress).skills:
        own, ordinary = (stress.skill_at(model, stress.reversal) for model in (ISPEC, UNSTABLE))
        yield (
            f"With the habits reversed in a simulation its {results.cohort.kind.skill.label} was {own:.3f}, against "
            f"{ordinary:.3f} with all features."
        )
    if results.mutable and results.lineup and results.lineup[ISPEC].estimand == results.lineup[DROP_MUTABLE].estimand:
        yield "It is the model that simply drops the mutable columns."


def _single_site_training(repeated: RepeatedSplits, name: str) -> Iterator[str]:
    differences = repeated.medians(ISPEC) - repeated.medians(UNSTABLE)
    is_home = np.equal.outer(np.array(repeated.train_sites, dtype=object), np.array(repeated.test_sites, dtype=object))
    home, away = (differences[where & ~np.isnan(differences)] for where in (is_home, ~is_home))
    if len(home) and len(away):
        yield (
            f"Trained at one site only, {name} changed by {home.mean():+z.3f} there and by {away.mean():+z.3f} "
            f"elsewhere on average (from {away.min():+z.3f} to {away.max():+z.3f})."
        )


def _with_interval(row: MetricRow) -> str:
    if not row.has_interval:
        return f"{row.value:+z.3f} (too few outcomes for an interval)" if row.value else "nothing"
    coverage = f", {row.note}" if row.note else ""
    return f"{row.value:+z.3f} (95% confidence interval {row.lower:+z.3f} to {row.upper:+z.3f}{coverage})"
