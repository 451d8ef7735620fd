"""From held-out predictions to metrics: at each site, over all sites, at the worst, and against the unstable model."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.lineup import UNSTABLE
from ispec_tasks.evaluation.measuring.bands import MOST_CURVES, CalibrationCurve, bands_of
from ispec_tasks.evaluation.measuring.groups import (
    WITHHELD,
    Group,
    counted_sites,
    joined,
    mean_over,
    sites_of,
    subgroups_of,
)
from ispec_tasks.evaluation.measuring.meta_analysis import at_new_sites, at_the_next_site, heterogeneity, worst_of
from ispec_tasks.evaluation.measuring.metric_table import (
    ALL,
    EXTERNAL,
    HELD_OUT_SITE,
    MEAN,
    NEW,
    NEXT,
    WORST,
    MetricRow,
)
from ispec_tasks.stats import Floats, Interval, Mask, Measured, Metric, OutcomeKind, Spread, Undefined, difference

_ANY_GAIN = 0.25  # in AUROC; a wider interval for a difference rules out nothing that could happen

_Measures = Mapping[Metric, Measured]


@dataclass(frozen=True, repr=False)
class Predictions:
    """For each model, a prediction for every row of `cohort`. NaN is where the model did not exist, for `reasons`."""

    cohort: Cohort
    by_model: Mapping[str, Floats]
    reasons: Mapping[str, str]
    baseline: Floats | None = None  # calibrated on the rows that trained the models, and NaN in its gaps
    thresholds: Mapping[str, Floats] = field(default_factory=dict)  # from which each row is flagged, by each model

    def take(self, rows: Mask) -> Predictions:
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

        def spread(pick: Callable[[Predictions], Floats | None]) -> Floats:
            whole = np.full(cohort.n_rows, np.nan)
            for rows, part in parts:
                whole[rows] = np.nan if (own := pick(part)) is None else own
            return whole

        models = dict.fromkeys(model for _, part in parts for model in part.by_model)
        flagging = dict.fromkeys(model for _, part in parts for model in part.thresholds)
        return cls(
            cohort,
            {model: spread(lambda part, model=model: part.by_model.get(model)) for model in models},  # type: ignore[misc]
            dict.fromkeys(models, reason) | {model: why for _, part in parts for model, why in part.reasons.items()},
            None if cohort.baseline is None else spread(lambda part: part.baseline),
            {model: spread(lambda part, model=model: part.thresholds.get(model)) for model in flagging},  # type: ignore[misc]
        )


@dataclass(frozen=True)
class SiteFigures:
    """One model at one site. That is all that comparing sites needs, so it can be done without their rows."""

    name: str
    can_be_judged: bool
    effective_size: float
    figures: Mapping[Metric, Interval | Undefined]

    @classmethod
    def of(cls, group: Group, measures: _Measures) -> SiteFigures:
        figures = {metric: group.interval(estimate) for metric, estimate in measures.items()}
        if not group.may_be_shown:
            figures = {metric: own if isinstance(own, Undefined) else WITHHELD for metric, own in figures.items()}
        return cls(group.name, group.can_be_judged, group.effective_size, figures)

    def rows(self, blank: MetricRow) -> list[MetricRow]:
        return [blank.filled(self.name, metric, figure) for metric, figure in self.figures.items()]


def site_metrics(protocol: str, train_site: str, predictions: Predictions, threshold: float) -> list[MetricRow]:
    cohort = predictions.cohort
    counted = counted_sites(cohort)
    whole, names = joined(counted, ALL), {site.name for site in counted}
    groups = [*sites_of(cohort), whole] if cohort.site else [whole]
    measured = [_measure_models(predictions, group, threshold) for group in groups]
    sites = slice(max(len(groups) - 1, 1))
    table = []
    for model in predictions.by_model:
        blank, own = MetricRow(protocol, model, train_site, "", ""), [by_model[model] for by_model in measured]
        figures = [SiteFigures.of(group, measures) for group, measures in zip(groups, own, strict=True)]
        table += [row for site in figures for row in site.rows(blank)]
        in_mean = [
            measures if group.name in names or group is whole else dict.fromkeys(measures, WITHHELD)
            for group, measures in zip(groups[sites], own[sites], strict=True)
        ]
        table += _mean_rows(blank, groups[sites], in_mean, overall=own[-1])
        table += [worst_row(blank, figures[sites], metric) for metric in cohort.kind.compared]
        table += spread_rows(blank, figures[:-1], cohort.kind)
    return table


def rows_by_site(
    blank: MetricRow, cohort: Cohort, measure: Callable[[Group], _Measures], named: Collection[str] | None = None
) -> list[MetricRow]:
    """Any figures: at each site, over all rows, and as the mean over the sites.

    A caller that has itself seen to what the total gives away passes the sites that may be `named`. All then count.
    """
    counted = counted_sites(cohort) if named is None else sites_of(cohort)
    whole = joined(counted, ALL)
    overall = measure(whole)
    by_site = {site.name: measure(site) for site in counted} if cohort.site else {counted[0].name: overall}
    shown = [site for site in counted if cohort.site and len(site.rows) and (named is None or site.name in named)]
    rows = [row for site in shown for row in SiteFigures.of(site, by_site[site.name]).rows(blank)]
    rows += SiteFigures.of(whole, overall).rows(blank)
    for metric in overall:
        estimates = [own[metric] for own in by_site.values()]
        found = tuple(name for name, own in zip(by_site, estimates, strict=True) if not isinstance(own, Undefined))
        rows.append(replace(blank.filled(MEAN, metric, mean_over(counted, estimates)), sites=found))
    return rows


def subgroup_metrics(protocol: str, train_site: str, predictions: Predictions, threshold: float) -> list[MetricRow]:
    """Each subgroup stands where a site would, with its patients of all sites."""
    return [
        row
        for group in subgroups_of(predictions.cohort)
        for model, measures in _measure_models(predictions, group, threshold).items()
        for row in SiteFigures.of(group, measures).rows(MetricRow(protocol, model, train_site, "", ""))
    ]


def _measure_models(predictions: Predictions, group: Group, threshold: float) -> dict[str, _Measures]:
    kind = predictions.cohort.kind
    measured: dict[str, _Measures] = {}
    by_values: dict[bytes, _Measures] = {}  # models are often the same one
    for model, values in predictions.by_model.items():
        own = values[group.rows]
        if np.isnan(own).any() or (len(own) == 0 and np.isnan(values).all()):
            measured[model] = dict.fromkeys(kind.metrics, Undefined(predictions.reasons[model]))
            continue
        if own.tobytes() not in by_values:
            by_values[own.tobytes()] = group.measure(values, threshold)
        measured[model] = by_values[own.tobytes()]
    for model in measured.keys() - {UNSTABLE} if UNSTABLE in measured else ():
        own_measures, baseline = measured[model], measured[UNSTABLE]
        gaps = {m.difference: difference(own_measures[m], baseline[m]) for m in kind.compared}
        measured[model] = {**own_measures, **gaps}
    return measured


def _mean_rows(
    blank: MetricRow, sites: Sequence[Group], measures: Sequence[_Measures], overall: _Measures
) -> Iterator[MetricRow]:
    compared = sites[0].cohort.kind.compared
    for metric in [*compared, *(own.difference for own in compared if own.difference in overall)]:
        estimates = [own[metric] for own in measures]
        intervals = {site.name: site.interval(own) for site, own in zip(sites, estimates, strict=True)}
        found = {name: interval for name, interval in intervals.items() if isinstance(interval, Interval)}
        pooled = overall[metric]
        mean = pooled if isinstance(pooled, Undefined) and not found else mean_over(sites, estimates)
        note = f"over {len(found)} of {len(sites)} sites" if 0 < len(found) < len(sites) else ""
        yield replace(blank.filled(MEAN, metric, mean, note), sites=tuple(found))
        if blank.protocol == HELD_OUT_SITE and metric not in compared:
            beyond = at_new_sites(list(found.values()), share_training=True)
            if (
                metric is Metric.AUROC.difference
                and isinstance(beyond, Interval)
                and beyond.upper - beyond.lower > _ANY_GAIN
            ):
                beyond = Undefined("the sites are too few, or too unlike, to say anything of new ones")
            yield replace(blank.filled(NEW, metric, beyond, "the mean over sites like these"), sites=tuple(found))


def _defined(sites: Sequence[SiteFigures], metric: Metric) -> dict[str, Interval]:
    return {site.name: figure for site in sites if isinstance(figure := site.figures[metric], Interval)}


def worst_row(blank: MetricRow, sites: Sequence[SiteFigures], metric: Metric) -> MetricRow:
    judgeable = [site for site in sites if site.can_be_judged]
    found = _defined(judgeable or sites, metric)
    # A site that has enough data but no model might have been the worst.
    unknown = [site.figures[metric] for site in (judgeable if found else judgeable or sites) if site.name not in found]
    if unknown:
        return blank.filled(WORST, metric, unknown[0])
    worst = (min if metric.higher_is_better else max)(found, key=lambda site: found[site].value)
    if len(found) > 1 and not judgeable:
        row = blank.filled(
            WORST, metric, Interval(found[worst].value), f"at {worst}, with no interval: every site is small"
        )
    else:
        interval = worst_of(list(found.values()), higher_is_better=metric.higher_is_better)
        row = blank.filled(WORST, metric, interval, f"at {worst}")
    return replace(row, sites=(worst,))


def spread_rows(blank: MetricRow, sites: Sequence[SiteFigures], kind: OutcomeKind) -> Iterator[MetricRow]:
    judgeable = [site for site in sites if site.can_be_judged]
    for metric in (kind.headline, Metric.INTERCEPT, Metric.SLOPE):
        found = _defined(judgeable, metric)
        sizes = [site.effective_size for site in judgeable if site.name in found]
        is_relative = blank.protocol == HELD_OUT_SITE and metric is not kind.headline
        spread = heterogeneity(list(found.values()), sizes, against_the_rest=is_relative)
        for part in Spread:
            figure = spread if isinstance(spread, Undefined) else Interval(getattr(spread, part))
            yield blank.filled(ALL, metric.heterogeneity(part), figure, "between sites with enough data")
        if blank.protocol == EXTERNAL and len(sites) > 1:
            yield blank.filled(NEXT, metric, at_the_next_site(list(found.values())), "a prediction interval")


def calibration_curves(predictions: Predictions) -> list[CalibrationCurve]:
    """Mean outcome against mean prediction, at the largest sites."""
    largest = sorted(sites_of(predictions.cohort), key=lambda site: -len(site.rows))[:MOST_CURVES]
    curves = [
        CalibrationCurve.of(model, site.name, bands_of(site, values), site.people.n_patients)
        for site in largest
        for model, values in predictions.by_model.items()
        if not np.isnan(values[site.rows]).any()
    ]
    return [curve for curve in curves if curve]
