"""Fill in a model's card from the run that made it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.evaluation.measuring.metric_table import ALL, HELD_OUT_SITE, HOLDOUT, MEAN, WORST, MetricRow
from ispec_tasks.model.describing.card import Figure
from ispec_tasks.model.model import Model
from ispec_tasks.outcomes.metric_names import Metric
from ispec_tasks.report.advice import advise
from ispec_tasks.report.results import Results
from ispec_tasks.report.verdict import give_verdict
from ispec_tasks.statistics.intervals import Interval

_SETTINGS = {HELD_OUT_SITE: "Sites left out of training", HOLDOUT: "Held-out patients of the training sites"}


def with_card(results: Results, name: str) -> Model:
    """The comparison's model of that name."""
    assert results.model is not None and results.evaluation is not None
    model, evaluation, advice = results.fitted(name), results.evaluation, advise(results)
    headline = model.kind.headline
    shown = (headline, Metric.INTERCEPT, Metric.SLOPE)
    places = [(", mean", MEAN, headline), (", the worst", WORST, headline), *(("", ALL, own) for own in shown[1:])]
    performance = [
        figure
        for protocol, setting in _SETTINGS.items()
        for suffix, site, metric in places
        for figure in _figure(setting + suffix, evaluation.metrics.get(protocol, name, site, metric))
    ]
    by_subgroup = [row for row in evaluation.subgroups if row.model == name and row.metric in shown]
    unprotected = give_verdict(results, results.model, evaluation).unprotected if name == ISPEC else []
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
        provenance=dict(results.provenance),
    )
    return replace(model, card=card)


def _figure(setting: str, row: MetricRow) -> Iterator[Figure]:
    if isinstance(row.figure, Interval):
        yield Figure(setting, Metric(row.metric).label, row.figure.describe())
