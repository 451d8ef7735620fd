"""The recommendation in words, for someone who knows no causal theory: what to deploy, why, and at what price."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ispec_tasks.cohort.quality.findings import Harm
from ispec_tasks.common.errors import listed
from ispec_tasks.common.intervals import Interval
from ispec_tasks.estimation.model import Model
from ispec_tasks.evaluation.lineup import ISPEC, UNSTABLE
from ispec_tasks.evaluation.metric_table import HELD_OUT_SITE, HOLDOUT, MEAN
from ispec_tasks.evaluation.protocols import Evaluation
from ispec_tasks.evaluation.recommendation import Deploy, Ground, Recommendation
from ispec_tasks.report.results import Results

__all__ = ["Advice", "advise"]

_ANSWERS = {
    Deploy.STABLE: "Deploy the stable model.",
    Deploy.ORDINARY: "Deploy the ordinary model.",
    Deploy.NONE_YET: "Deploy no model yet.",
}


@dataclass(frozen=True)
class Advice:
    deploy: Deploy
    model: str | None  # its name in the comparison
    folder: str | None  # inside the run's
    answer: str
    why: str
    accuracy: str
    assurance: str
    price: str
    would_change: list[str]
    cautions: list[str]

    def lines(self) -> Iterator[tuple[str, str]]:
        """Each with its heading, as the terminal and the report show them."""
        yield "Why", self.why
        yield "Accuracy", self.accuracy
        yield "Assurance", self.assurance
        if self.price:
            yield "Price", self.price
        yield "What would change this", " ".join(self.would_change)
        if self.cautions:
            yield "Caution", " ".join(self.cautions)


def advise(results: Results) -> Advice:
    model, evaluation, found = results.model, results.evaluation, results.recommendation
    assert model is not None and evaluation is not None and found is not None
    is_held_back = results.decision is not None and not results.decision.promote
    level = model.assurance
    return Advice(
        deploy=found.deploy,
        model=found.model,
        folder=found.model and results.folder_of(found.model),
        answer="The gate held this model back, so do not deploy it." if is_held_back else _ANSWERS[found.deploy],
        why=_why(found, model, evaluation),
        accuracy=_accuracy(found.model or ISPEC, model, evaluation),
        assurance="None: the ordinary model claims no stability."
        if found.deploy is Deploy.ORDINARY
        else f"{level.level}. {level.meaning}",
        price=_price(found, model, evaluation),
        would_change=list(_would_change(found, results, model)),
        cautions=[*_about_the_data(results), *results.cautions],
    )


def _about_the_data(results: Results) -> list[str]:
    serious = dict.fromkeys(own.column or str(own.kind) for own in results.audit.findings if own.harm is Harm.HIGH)
    return [f"The data may be wrong in {listed(serious, most=4)}. Read the warnings first."] if serious else []


def _why(found: Recommendation, model: Model, evaluation: Evaluation) -> str:
    habits = listed(model.mutable, most=3)
    keeps = f"It is built to keep working where a hospital's habits in {habits} differ."
    if model.assurance.no_exact_model:
        keeps = f"No model is exactly stable to {habits}, and this one risks least where a hospital's habits differ."
    gained = found.comparison.gains_at if found.comparison else ()
    lost = found.comparison.loses_at if found.comparison else ()
    return {
        Ground.NO_SKILL: "These data do not show that it tells the patients of a hospital apart well enough.",
        Ground.ONLY_HABITS_PREDICT: (
            f"What predicts the outcome here depends on {habits}. The ordinary model may fail where that differs, and "
            "the stable one is not shown to be good enough without it."
        ),
        Ground.REFUTED: f"The training hospitals show that a change in {habits} would reach the model.",
        Ground.NOTHING_MUTABLE: "The study names no habit to protect against, so there is no other.",
        Ground.COSTS_AND_DOES_NOT_PROTECT: (
            "The stable model did worse at hospitals that it had not seen, and no better when we simulated a "
            f"hospital with other habits in {habits}."
        ),
        Ground.SAME_MODEL: f"It is also the ordinary model: no feature had to be given up to be stable to {habits}.",
        Ground.GAINS: (
            f"{keeps} Tested on hospitals that it had not seen, the ordinary model, which uses every feature, did "
            f"worse {f'at {listed(gained, most=3)}' if gained else 'on average'}"
            f"{f', though better at {listed(lost, most=3)}' if lost else ''}."
        ),
        Ground.PROTECTS: (
            f"{keeps} These hospitals show no gain from that, but the ordinary model, which uses every feature, did "
            "worse when we simulated one with the habits reversed."
        ),
        Ground.PRECAUTION: f"{keeps} That is a precaution: these data do not show that the ordinary model would fail.",
    }[found.ground]


def _accuracy(name: str, model: Model, evaluation: Evaluation) -> str:
    skill = evaluation.skills.get(name)
    if not isinstance(skill, Interval):
        return "Too few patients could be held out to measure it."
    is_away = evaluation.calibration_protocol == HELD_OUT_SITE
    where = "at a hospital left out of training" if is_away else "on held-out patients of the training hospitals"
    return f"{model.kind.skill.label} {skill.describe()} {where}."


def _price(found: Recommendation, model: Model, evaluation: Evaluation) -> str:
    if not model.estimand.mutable or found.ground is Ground.SAME_MODEL:
        return "None." if model.estimand.mutable else ""
    metric = model.kind.headline
    places = {HOLDOUT: "at the training hospitals", HELD_OUT_SITE: "at one left out"}
    figures = {
        where: evaluation.metrics.get(own, ISPEC, MEAN, metric.difference).figure for own, where in places.items()
    }
    parts = [f"{own.describe('+z.3f')} {where}" for where, own in figures.items() if isinstance(own, Interval)]
    return (
        f"Against the ordinary model, stability changes {metric.label} by {', and by '.join(parts)}." if parts else ""
    )


def _would_change(found: Recommendation, results: Results, model: Model) -> Iterator[str]:
    if undeclared := [threat.variable for threat in results.likely_habits if threat.variable not in results.mutable]:
        yield f"The hospitals also differ harmfully in {listed(undeclared)}. If that is a habit, add it to 'mutable'."
    if found.ground in (Ground.NO_SKILL, Ground.ONLY_HABITS_PREDICT):
        yield "More patients, or features that say more about the outcome and are not habits."
    elif found.ground is Ground.REFUTED:
        yield from model.assurance.to_raise or ["A validation at the hospital that is to use it."]
    elif found.ground is Ground.NOTHING_MUTABLE:
        yield "A habit that differs at the next hospital, such as when tests are ordered. Name it in 'mutable'."
    elif found.deploy is Deploy.ORDINARY:
        yield "A hospital whose habits lie far outside those seen here: the stable model is then the safer."
    elif found.ground is not Ground.SAME_MODEL:
        yield (
            "If the model will stay at hospitals whose habits you know to be like those of most training patients, "
            f"use the ordinary one (--save {UNSTABLE})."
        )
    if found.deploy is not Deploy.NONE_YET:
        yield "A poor result from 'ispec evaluate' at the new hospital overrules this advice."
