"""A run's decisions in words. The terminal, the page, the card, summary.json, MLflow and Prefect all quote these.

The decisions themselves are `evaluation.recommend`'s, and the sentences are in templates/advice.txt.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

from ispec_tasks.common import Words
from ispec_tasks.evaluation import (
    ALL,
    APPARENT,
    FORWARD,
    HELD_OUT_SITE,
    HOLDOUT,
    ISPEC,
    MEAN,
    WORST,
    Deploy,
    MetricRow,
    calibration_differs,
)
from ispec_tasks.model import Figure, Model, Status, Verdict, describe_new_site
from ispec_tasks.report.rendering import one_line, sentences_of
from ispec_tasks.report.results import Results
from ispec_tasks.report.wording import calibration_check
from ispec_tasks.stats import Metric

_CALIBRATION = (Metric.OBSERVED_OVER_EXPECTED, Metric.INTERCEPT, Metric.SLOPE)
_SETTINGS = {
    FORWARD: "Patients later than those that trained it",
    HELD_OUT_SITE: "Sites left out of training",
    HOLDOUT: "Held-out patients of the training sites",
    APPARENT: "The patients who trained it",
}


@dataclass(frozen=True)
class Advice:
    """Which model to deploy, why, and at what price. A sentence that does not apply is empty."""

    deploy: Deploy
    model: str | None  # its name in the comparison
    folder: str | None  # inside the run's
    protection: float | None
    more_protection_pays_from: float | None  # a shift in the habits, in their standard deviations
    answer: str
    why: str
    accuracy: str
    calibration: str
    baseline: str
    alerts: str
    retraining: str
    assurance: str
    price: str
    leans_on: str
    would_change: list[str]
    cautions: list[str]
    stability: dict[str, Any]  # the evidence on the study's own model, which summary.json calls the verdict

    def __str__(self) -> str:
        return "\n".join([self.answer, *(f"{heading}: {text}" for heading, text in self.lines())])

    def reasons(self) -> list[tuple[str, str]]:
        """Each with its heading."""
        names = ("why", "accuracy", "calibration", "baseline", "alerts", "retraining", "assurance", "price")
        return [(name.capitalize(), getattr(self, name)) for name in names if getattr(self, name)]

    def lines(self) -> list[tuple[str, str]]:
        """The reasons, and what to do next."""
        further = [("Leans on", self.leans_on), ("What would change this", " ".join(self.would_change))]
        further += [("Caution", caution) for caution in self.cautions]
        return [*self.reasons(), *(line for line in further if line[1])]


def advise(results: Results) -> Advice:
    sentences = _sentences(results)
    return Advice(**{field.name: getattr(sentences, field.name) for field in fields(Advice)})


def _sentences(results: Results) -> Any:
    return sentences_of(
        "advice.txt",
        results=results,
        calibration_differs=calibration_differs,
        describe_new_site=describe_new_site,
        Words=Words,
    )


def verdict_on(results: Results, name: str) -> Verdict:
    """For the comparison's model of that name, before any gate."""
    found, sentences = results.recommendation, _sentences(results)
    assert found is not None
    if name == found.model:
        return Verdict(Status.RECOMMENDED, sentences.why)
    objection = found.objections.get(name)
    if objection and objection.withholds:
        return Verdict(Status.WITHHELD, one_line(sentences.against(objection)))
    if found.objection and (name == ISPEC or objection is None):
        objection = found.objection  # another model's fault is a reason not to deploy this one, but not to withhold it
    if objection:
        return Verdict(Status.NOT_RECOMMENDED, one_line(sentences.against(objection)))
    return Verdict(Status.ALTERNATIVE, f"The study's 'save' asks for it, and the run recommends '{found.model}'.")


def with_card(results: Results, name: str) -> Model:
    """The comparison's model of that name, with what its run found filled into its card."""
    model, evaluation = results.fitted(name), results.evaluation
    assert evaluation is not None
    metrics, headline = evaluation.metrics, model.kind.headline
    means = {", mean": MEAN, ", the worst": WORST} if len(results.cohort.sites) > 1 else {"": MEAN}
    calibration = [metric for metric in _CALIBRATION if metric in model.kind.metrics]
    rows = []
    for protocol, setting in _SETTINGS.items():
        rows += [(setting + suffix, metrics.get(protocol, name, site, headline)) for suffix, site in means.items()]
        rows += [(setting, metrics.get(protocol, name, ALL, metric)) for metric in calibration]
    shown = (headline, Metric.INTERCEPT, Metric.SLOPE)
    subgroups = [(row.test_site, row) for row in evaluation.subgroups if row.model == name and row.metric in shown]
    not_covered = _sentences(results).not_covered if name == ISPEC else []
    of_risks = [calibration_check(metrics, evaluation.calibration_protocol, name, results.cohort.words)]
    if name in evaluation.unlike:
        of_risks.append("The figures of sites left out are partly those of other models than this, which they gave.")
    card = replace(
        model.record.card,
        study=results.study.name,
        role=name,
        stated=results.study.card,
        cohort_steps=results.audit.steps,
        performance=_figures(rows),
        subgroups=_figures(subgroups),
        limits=(*results.cautions, *results.without_rows, *(f"Not covered: {line}" for line in not_covered)),
        limits_of_risks=tuple(of_risks),
        provenance=dict(results.provenance),
    )
    return model.with_record(card=card)


def _figures(rows: list[tuple[str, MetricRow]]) -> tuple[Figure, ...]:
    return tuple(
        Figure(setting, Metric(row.metric).label, row.describe(), row.test_site == WORST)
        for setting, row in rows
        if row.is_defined
    )
