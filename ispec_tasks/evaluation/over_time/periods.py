"""A model's figures in each period, and an alarm when they change."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.evaluation.measuring.by_site import Predictions, rows_by_site
from ispec_tasks.evaluation.measuring.groups import Group, sites_of
from ispec_tasks.evaluation.measuring.metric_table import MetricRow
from ispec_tasks.evaluation.measuring.on_the_ward import ward_rows
from ispec_tasks.outcomes.binary import measure_auroc
from ispec_tasks.outcomes.metric_names import Metric
from ispec_tasks.statistics.changes import find_change
from ispec_tasks.statistics.regression import Floats

_MOST_SITES = 12  # for figures at each in every period
# The chance that a steady model ever raises each alarm, and the least change that is worth one.
_OF_THE_LEVEL = (0.035, 0.2)  # in log-odds, or in standard deviations of the outcome
_OF_THE_RANKING = (0.015, 0.02)  # in AUROC, or as a share of the squared error


@dataclass(frozen=True)
class Alarm:
    metric: Metric
    began: str  # the period
    raised: str  # the first whose end would have shown it
    change: float  # against the periods before
    is_at_the_end: bool = False


def period_rows(
    blank: MetricRow, predictions: Predictions, models: Sequence[str], threshold: float
) -> Iterator[MetricRow]:
    timeline, has_few = predictions.cohort.timeline, len(predictions.cohort.site_names) <= _MOST_SITES
    for period, rows in timeline.by_period().items() if timeline else ():
        own, dated = predictions.take(rows), replace(blank, period=period)
        chosen = {model: own.by_model[model] for model in models if model in own.by_model}
        chosen = {model: values for model, values in chosen.items() if not np.isnan(values).any()}
        for model, values in chosen.items():
            measure = partial(Group.measure, predictions=values, threshold=threshold)
            yield from rows_by_site(replace(dated, model=model), own.cohort, measure, each_site=has_few)
        thresholds = {model: values for model, values in own.thresholds.items() if model in chosen}
        together = replace(own.cohort, site=None) if not has_few else own.cohort
        yield from ward_rows(dated, replace(own, cohort=together, by_model=chosen, thresholds=thresholds), threshold)


def find_alarms(cohort: Cohort, predictions: Floats) -> list[Alarm]:
    """Against the model's own earlier periods. One that was always off is for the overall figures to show."""
    periods = cohort.timeline.by_period() if cohort.timeline else {}
    groups = [Group(name, cohort, np.flatnonzero(rows)) for name, rows in periods.items()]
    if len(groups) < 2 or np.ptp(cohort.outcomes) == 0:
        return []
    series = {Metric.INTERCEPT: (_levels(groups, predictions), _OF_THE_LEVEL)}
    series[cohort.kind.headline] = (_rankings(groups, predictions), _OF_THE_RANKING)
    alarms = []
    for metric, ((values, precisions), (risk, least)) in series.items():
        if change := find_change(values, precisions, risk, least, only_falls=metric is not Metric.INTERCEPT):
            size, began, raised = change.size, groups[change.began].name, groups[change.seen].name
            if metric is Metric.INTERCEPT:  # the test's one step would overstate a rise
                parts = (groups[change.began : change.seen + 1], groups[: change.began])
                after, before = (
                    _level(Group("", cohort, np.concatenate([g.rows for g in own])), predictions) for own in parts
                )
                size = after - before
            alarms.append(Alarm(metric, began, raised, size, change.began >= len(groups) - 2))
    return alarms


def _level(group: Group, predictions: Floats) -> float:
    kind = group.cohort.kind
    return kind.level(group.outcomes, kind.to_scores(predictions[group.rows]), group.weights)


def _levels(groups: Sequence[Group], predictions: Floats) -> tuple[Floats, Floats]:
    """One Newton step from each site's level over all periods, so that a site that joins is no change."""
    cohort = groups[0].cohort
    scores = cohort.kind.to_scores(predictions).copy()
    overall = _level(Group.whole(cohort), predictions)
    for site in sites_of(cohort):
        scores[site.rows] += _level(site, predictions) if site.can_be_judged else overall
    residuals, variances = cohort.outcome.gradients(scores)
    sums, information = (np.array([own[group.rows].sum() for group in groups]) for own in (residuals, variances))
    # Patients who repeat, and weights, make a sum vary more than its rows say.
    by_patient = sum(float((np.bincount(group.people.codes, residuals[group.rows]) ** 2).sum()) for group in groups)
    unit = cohort.kind.unit(cohort.outcomes)
    return sums / information / unit, information * information.sum() / max(by_patient, 1e-12) * unit**2


def _rankings(groups: Sequence[Group], predictions: Floats) -> tuple[Floats, Floats]:
    """The higher the better. A period's own error would move with its value, so all share one, by their sizes."""
    cohort, values, variances = groups[0].cohort, np.zeros(len(groups)), np.zeros(len(groups))
    sizes = np.array([group.effective_size * group.can_be_judged for group in groups])
    for position, group in ((i, own) for i, own in enumerate(groups) if sizes[i]):
        if cohort.kind.has_classes:
            found = measure_auroc(group.outcomes, predictions[group.rows], group.weights)
            values[position], terms = found.value, found.influence
        else:
            errors = group.outcomes - predictions[group.rows]
            squares = (errors - errors.mean()) ** 2 / max(float(np.var(cohort.outcomes - predictions)), 1e-300)
            values[position], terms = -squares.mean(), (squares - squares.mean()) / len(squares)
        variances[position] = (np.bincount(group.people.codes, terms) ** 2).sum()
    usual = float((sizes**2 * variances).sum() / max(sizes.sum(), 1e-12))
    return values, sizes / max(usual, 1e-12)
