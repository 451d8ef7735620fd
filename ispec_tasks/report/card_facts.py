"""Fill in a model's card from the run that made it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ispec_tasks.evaluation import ALL, FORWARD, HELD_OUT_SITE, HOLDOUT, MEAN, WORST, MetricRow
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.model.describing.card import Figure
from ispec_tasks.model.model import Model
from ispec_tasks.report.advice import advise
from ispec_tasks.report.results import Results
from ispec_tasks.report.verdict import calibration_check, shifts_not_covered
from ispec_tasks.stats import Interval, Metric

_SETTINGS = {
    FORWARD: "Patients later than those that trained it",
    HELD_OUT_SITE: "Sites left out of training",
    HOLDOUT: "Held-out patients of the training sites",
}


def with_card(results: Results, name: str) -> Model:
    """The comparison's model of that name."""
    assert results.model is not None and results.evaluation is not None
    model, evaluation, advice = results.fitted(name), results.evaluation, advise(results)
    headline = model.kind.headline
    shown = (headline, Metric.INTERCEPT, Metric.SLOPE)
    places = [(", mean", MEAN, headline), (", the worst", WORST, headline)]
    if len(results.cohort.sites) < 2:
        places = [("", MEAN, headline)]
    places += [("", ALL, metric) for metric in shown[1:]]
    performance = [
        figure
        for protocol, setting in _SETTINGS.items()
        for suffix, site, metric in places
        for figure in _figure(setting + suffix, evaluation.metrics.get(protocol, name, site, metric))
    ]
    by_subgroup = [row for row in evaluation.subgroups if row.model == name and row.metric in shown]
    unprotected = shifts_not_covered(results) if name == ISPEC else []
    of_risks = [calibration_check(evaluation.metrics, evaluation.calibration_protocol, name, results.cohort.words)]
    if name in evaluation.unlike:
        of_risks.append("The figures of sites left out are partly those of other models than this, which they gave.")
    card = replace(
        model.card,
        study=results.study.name,
        role=name,
        stated=results.study.card,
        cohort_steps=results.audit.steps,
        recommendation=f"{advice.answer} {advice.why}",
        performance=tuple(performance),
        subgroups=tuple(figure for row in by_subgroup for figure in _figure(row.test_site, row)),
        limits=(*results.cautions, *(f"Not covered: {line}" for line in unprotected)),
        limits_of_risks=tuple(of_risks),
        provenance=dict(results.provenance),
    )
    return replace(model, card=card)


def _figure(setting: str, row: MetricRow) -> Iterator[Figure]:
    if isinstance(row.figure, Interval):
        yield Figure(setting, Metric(row.metric).label, row.figure.describe(), row.test_site == WORST)
