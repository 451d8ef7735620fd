"""From predictions to the table of metrics: at each site, over all, as a mean, by subgroup and by period.

A *measure* is a function from a group of rows to each model's estimates there. There are three: accuracy, the gain
over a rival, and alerts. Any of them can be tabulated by site or by subgroup.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.alerts import measure_alerts
from ispec_tasks.evaluation.groups import (
    Group,
    Measures,
    all_sites,
    counted_sites,
    in_a_total,
    joined,
    mean_over,
    shown_beside_a_total,
    sites_shown_by_period,
    subgroups_of,
)
from ispec_tasks.evaluation.lineup import AUTO_PROTECTION, BASELINE, FROZEN, FULL_PROTECTION, ISPEC, UNSTABLE
from ispec_tasks.evaluation.meta_analysis import at_new_sites, coverage_note, rows_across_sites
from ispec_tasks.evaluation.table import ALL, EARLIER, MEAN, NEW, OTHERS, MetricRow, MetricTable, defined
from ispec_tasks.stats import (
    Estimate,
    Floats,
    Integers,
    Interval,
    Mask,
    Measured,
    Metric,
    Protocol,
    Undefined,
    difference,
)

Measure = Callable[[Group], Mapping[str, Measures]]
Tabulate = Callable[[Cohort, Measure], Iterator[MetricRow]]

_TRAINED_AT: dict[str, str] = {Protocol.HOLDOUT: ALL, Protocol.APPARENT: ALL, Protocol.FORWARD: EARLIER}
_BY_PERIOD = (ISPEC, FROZEN, UNSTABLE, FULL_PROTECTION, AUTO_PROTECTION)
_MOST_SITES_BY_PERIOD = 12
_ANY_GAIN = 0.25  # in AUROC; a wider interval for a difference rules out nothing that could happen
_SMALL_PERIOD = Undefined("too few patients, here or in a period that the total would give away")


@dataclass(frozen=True, repr=False)
class Predictions:
    """For each model, a prediction for every row of `cohort`. NaN is where the model did not exist, for `reasons`."""

    cohort: Cohort
    by_model: Mapping[str, Floats]
    reasons: Mapping[str, str] = field(default_factory=dict)
    baseline: Floats | None = None  # calibrated on the rows that trained the models, and NaN where it is missing
    thresholds: Mapping[str, Floats] = field(default_factory=dict)  # from which each row is flagged, by each model

    def take(self, rows: Mask | Integers) -> Predictions:
        return Predictions(
            self.cohort.take(rows),
            {model: values[rows] for model, values in self.by_model.items()},
            self.reasons,
            None if self.baseline is None else self.baseline[rows],
            {model: values[rows] for model, values in self.thresholds.items()},
        )

    @classmethod
    def joined(cls, cohort: Cohort, parts: Sequence[tuple[Mask, Predictions]], reason: str) -> Predictions:
        """Each part is of those rows of the cohort. `reason` is why a row of none has no prediction."""
        empty = partial(np.full, cohort.n_rows, np.nan)
        by_model, thresholds = defaultdict[str, Floats](empty), defaultdict[str, Floats](empty)
        baseline = None if cohort.baseline is None else empty()
        reasons: dict[str, str] = {}
        for rows, part in parts:
            reasons |= part.reasons
            for model, values in part.by_model.items():
                by_model[model][rows] = values
            for model, values in part.thresholds.items():
                thresholds[model][rows] = values
            if baseline is not None and part.baseline is not None:
                baseline[rows] = part.baseline
        return cls(cohort, dict(by_model), dict.fromkeys(by_model, reason) | reasons, baseline, dict(thresholds))


def measure(predictions: Predictions, protocol: str, threshold: float) -> MetricTable:
    """All that metrics.csv says of one protocol. `threshold` is the risk at which net benefit is taken."""
    key = MetricRow(protocol, train_site=_TRAINED_AT.get(protocol, OTHERS))
    rows = list(accuracy_rows(key, predictions, threshold))
    rows += _baseline_rows(partial(rows_by_site, key), predictions, threshold)
    rows += _alert_rows(partial(rows_by_site, key), predictions)
    if protocol in (Protocol.FORWARD, Protocol.EXTERNAL):
        rows += _period_rows(key, predictions, threshold)
    return MetricTable(rows)


def measure_subgroups(predictions: Predictions, protocol: str, threshold: float) -> MetricTable:
    """Each subgroup stands where a site would."""
    key = MetricRow(protocol, train_site=_TRAINED_AT.get(protocol, OTHERS))

    def tabulate(cohort: Cohort, measure: Measure) -> Iterator[MetricRow]:
        for group in subgroups_of(cohort):
            for model, measures in measure(group).items():
                yield from replace(key, model=model).rows(group.name, group.figures(measures))

    accuracy = tabulate(predictions.cohort, partial(_measure_accuracy, predictions, threshold))
    return MetricTable([*accuracy, *_alert_rows(tabulate, predictions)])


def default_threshold(outcome_rate: float) -> float:
    """At the outcome's rate, acting on everyone and on no one are equally good."""
    return float(np.clip(round(outcome_rate, 2), 0.01, 0.99))


def share_with_baseline(cohort: Cohort) -> float | None:
    return None if cohort.baseline is None else round(float(np.mean(~np.isnan(cohort.baseline))), 2)


def accuracy_rows(key: MetricRow, predictions: Predictions, threshold: float) -> Iterator[MetricRow]:
    """Each model at every site and over all. The metrics that models are compared on get a mean and a worst site."""
    cohort, kind = predictions.cohort, predictions.cohort.kind
    sites = all_sites(cohort) if cohort.site else [Group.whole(cohort, ALL)]
    counted = in_a_total(sites)
    whole = joined(counted, ALL) if cohort.site else sites[0]
    measured = {group: _measure_accuracy(predictions, threshold, group) for group in dict.fromkeys([*sites, whole])}
    judged = {site.name: site.effective_size for site in sites if site.can_be_judged}
    for model, overall in measured[whole].items():
        key = replace(key, model=model)
        figures = {group.name: group.figures(by_model[model]) for group, by_model in measured.items()}
        for name in figures:
            yield from key.rows(name, figures[name])
        differences = [metric.difference for metric in kind.compared if metric.difference in overall]
        for metric in [*kind.compared, *differences]:
            estimates = {site: measured[site][model][metric] for site in counted}
            found = defined({site.name: site.interval(estimate) for site, estimate in estimates.items()})
            pooled = overall[metric]
            mean = pooled if isinstance(pooled, Undefined) and not found else mean_over(estimates)
            yield key.filled(MEAN, metric, mean, coverage_note(len(found), len(sites)), found)
            if key.protocol == Protocol.HELD_OUT_SITE and metric in differences:
                yield new_sites_row(key, metric, found)
        yield from rows_across_sites(key, {site.name: figures[site.name] for site in sites}, judged, kind)


def new_sites_row(key: MetricRow, metric: Metric, by_site: Mapping[str, Interval]) -> MetricRow:
    mean = at_new_sites(list(by_site.values()))
    if metric is Metric.AUROC.difference and isinstance(mean, Interval) and mean.upper - mean.lower > _ANY_GAIN:
        mean = Undefined("the sites are too few, or too unlike, to say anything of new ones")
    return key.filled(NEW, metric, mean, "the mean over sites like these", by_site)


def rows_by_site(
    key: MetricRow, cohort: Cohort, measure: Measure, named: Collection[str] | None = None
) -> Iterator[MetricRow]:
    """Any measure: at each site, over all rows, and as the mean over the sites.

    A caller that has itself seen to what the total gives away passes the sites that may be `named`. All then count.
    """
    sites = counted_sites(cohort) if named is None else all_sites(cohort)
    whole = joined(sites, ALL)
    sites = [site for site in sites if site.n_rows] if cohort.site else [whole]
    measured = {group: measure(group) for group in dict.fromkeys([*sites, whole])}
    for model, overall in measured[whole].items():
        key = replace(key, model=model)
        for group, by_model in measured.items():
            if named is None or group is whole or group.name in named:
                yield from key.rows(group.name, group.figures(by_model[model]))
        for metric in overall:
            estimates = {site: measured[site][model][metric] for site in sites}
            found = [site.name for site in sites if isinstance(estimates[site], Estimate)]
            yield key.filled(MEAN, metric, mean_over(estimates), sites=found)


def _period_rows(key: MetricRow, predictions: Predictions, threshold: float) -> Iterator[MetricRow]:
    """The figures over all periods are written too, so a small period or site must not follow from the difference."""
    cohort = predictions.cohort
    if cohort.timeline is None:
        return
    sites = counted_sites(cohort)
    counted = joined(sites).rows
    periods = [Group(name, cohort, counted[rows[counted]]) for name, rows in cohort.timeline.by_period().items()]
    shown = shown_beside_a_total(periods)
    named = sites_shown_by_period(sites, shown) if len(sites) <= _MOST_SITES_BY_PERIOD else []
    models = [model for model in _BY_PERIOD if model in predictions.by_model]
    withheld = dict.fromkeys(cohort.kind.metrics, _SMALL_PERIOD)
    for period in periods:
        key = replace(key, period=period.name)
        if period in shown:
            tabulate = partial(rows_by_site, key, named=named)
            yield from _rows_of_a_period(tabulate, predictions.take(period.rows), models, threshold)
            continue
        for model in models:
            yield from replace(key, model=model).rows(ALL, withheld)
            yield from replace(key, model=model).rows(MEAN, withheld)


def _rows_of_a_period(
    tabulate: Tabulate, predictions: Predictions, models: Sequence[str], threshold: float
) -> Iterator[MetricRow]:
    complete = [model for model in models if not np.isnan(predictions.by_model[model]).any()]
    by_model = {model: predictions.by_model[model] for model in complete}
    thresholds = {model: values for model, values in predictions.thresholds.items() if model in complete}
    chosen = replace(predictions, by_model=by_model, thresholds=thresholds)
    yield from tabulate(chosen.cohort, lambda group: {m: group.measure(by_model[m], threshold) for m in complete})
    yield from _baseline_rows(tabulate, chosen, threshold)
    yield from _alert_rows(tabulate, chosen)


def _measure_accuracy(predictions: Predictions, threshold: float, group: Group) -> dict[str, Measures]:
    """With each model's difference from the ordinary one, if that is among them."""
    kind = group.cohort.kind
    measured: dict[str, Measures] = {}
    for model, values in predictions.by_model.items():
        if group.is_scored(values) and (group.n_rows or not np.isnan(values).all()):
            measured[model] = group.measure(values, threshold)
        else:
            measured[model] = dict.fromkeys(kind.metrics, Undefined(predictions.reasons[model]))
    for model, measures in measured.items():
        if UNSTABLE in measured and model != UNSTABLE:
            differences = {m.difference: difference(measures[m], measured[UNSTABLE][m]) for m in kind.compared}
            measured[model] = {**measures, **differences}
    return measured


def _baseline_rows(tabulate: Tabulate, predictions: Predictions, threshold: float) -> Iterator[MetricRow]:
    """The baseline's own figures and each model's gain over it, on the rows that have one."""
    if predictions.baseline is None or np.isnan(predictions.baseline).all():
        return
    has_one = ~np.isnan(predictions.baseline)
    paired, baseline = predictions.take(has_one), predictions.baseline[has_one]
    gains = partial(measure_gains, paired.by_model, baseline, threshold)
    yield from tabulate(paired.cohort, lambda group: {BASELINE: group.measure(baseline, threshold), **gains(group)})


def measure_gains(by_model: Mapping[str, Floats], rival: Floats, threshold: float, group: Group) -> dict[str, Measures]:
    """Over the rival on the same rows, and the larger the better."""
    kind = group.cohort.kind
    metrics = [kind.headline, Metric.NET_BENEFIT] if kind.has_classes else [kind.headline]
    gains: dict[str, Measures] = {}
    for model, values in by_model.items():
        if group.is_scored(values):
            new, old = group.measure(values, threshold), group.measure(rival, threshold)
            gains[model] = {metric.gain: paired_gain(metric, new[metric], old[metric]) for metric in metrics}
        else:
            gains[model] = {metric.gain: Undefined("some rows have no prediction") for metric in metrics}
    return gains


def paired_gain(metric: Metric, new: Measured, old: Measured) -> Measured:
    """Above 0 if the new model is the better."""
    return difference(new, old) if metric.higher_is_better else difference(old, new)


def _alert_rows(tabulate: Tabulate, predictions: Predictions) -> Iterator[MetricRow]:
    def measure(model: str, is_flagged: Mask, group: Group) -> dict[str, Measures]:
        return {model: measure_alerts(group, is_flagged)}

    for model, thresholds in predictions.thresholds.items():
        risks = predictions.baseline if model == BASELINE else predictions.by_model[model]
        if risks is not None and (is_scored := ~np.isnan(risks + thresholds)).any():
            is_flagged = (risks >= thresholds)[is_scored]
            yield from tabulate(predictions.cohort.take(is_scored), partial(measure, model, is_flagged))
