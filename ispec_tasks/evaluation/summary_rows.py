"""The table of metrics, from the summaries of sites that share no rows.

Each site's figures, their mean, the worst and their heterogeneity are exactly those of all the rows together. Figures
that mix the sites' rows, such as the pooled AUROC, are rebuilt from bands of patients, and are close.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.groups import AND_RARER, Group
from ispec_tasks.evaluation.lineup import BASELINE
from ispec_tasks.evaluation.measurement import new_sites_row
from ispec_tasks.evaluation.meta_analysis import coverage_note, rows_across_sites, weighted_mean
from ispec_tasks.evaluation.shared_summary import GroupSummary
from ispec_tasks.evaluation.table import (
    ALL,
    HELD_OUT_SITE,
    MEAN,
    Figure,
    Figures,
    MetricRow,
    defined,
    value_of,
)
from ispec_tasks.stats import ALERT_METRICS, Floats, Interval, Metric, OutcomeKind, Scale, Undefined

_MEANS = (Metric.BRIER, Metric.LOG_LOSS, Metric.MSE)  # over rows, so the sites' own values give them exactly
_SCALES: dict[Metric, Scale] = {Metric.AUROC: "logit", **dict.fromkeys(_MEANS, "log")}


def rows_of_sites(
    key: MetricRow, sites: Mapping[str, GroupSummary], kind: OutcomeKind, threshold: float
) -> Iterator[MetricRow]:
    """Of the model that `key` names. `threshold` is the risk at which net benefit was taken."""
    summaries = list(sites.values())
    for name, site in sites.items():
        yield from key.rows(name, site.figures)
    yield from key.rows(ALL, rebuilt_figures(summaries, kind, threshold))
    differences = [
        metric.difference for metric in kind.compared if all(metric.difference in site.figures for site in summaries)
    ]
    for metric in [*kind.compared, *differences]:
        found = defined({name: site.figures[metric] for name, site in sites.items()})
        mean = _mean(summaries, metric, [site.n_rows for site in summaries])
        yield key.filled(MEAN, metric, mean, coverage_note(len(found), len(sites)), found)
        if key.protocol == HELD_OUT_SITE and metric in differences:
            yield new_sites_row(key, metric, found)
    judged = {name: site.effective_size for name, site in sites.items() if site.can_be_judged}
    yield from rows_across_sites(key, {name: site.figures for name, site in sites.items()}, judged, kind)
    yield from _ward_rows(key, sites)


def rows_of_subgroups(
    key: MetricRow, subgroups: Sequence[GroupSummary], kind: OutcomeKind, threshold: float
) -> Iterator[MetricRow]:
    by_name: dict[str, list[GroupSummary]] = {}
    for group in subgroups:
        by_name.setdefault(str(group.name).removesuffix(AND_RARER), []).append(group)
    for name, groups in by_name.items():
        yield from key.rows(name, rebuilt_figures(groups, kind, threshold))


def _ward_rows(key: MetricRow, sites: Mapping[str, GroupSummary]) -> Iterator[MetricRow]:
    """Each site's figures, and their mean. For a share of patients, the mean by its denominator is that of all rows."""
    by_key: dict[tuple[str, Metric], dict[str, Figure]] = {}
    for name, site in sites.items():
        for model, figures in site.on_the_ward.items():
            for metric, figure in figures.items():
                by_key.setdefault((model, metric), {})[name] = figure
    for (model, metric), by_site in by_key.items():
        key = replace(key, model=model)
        yield from (key.filled(name, metric, figure) for name, figure in by_site.items())
        if not (found := defined(by_site)):
            continue
        intervals = list(found.values())
        needs_baseline = model == BASELINE or metric not in ALERT_METRICS
        sizes = {name: sites[name].n_with_baseline if needs_baseline else sites[name].n_rows for name in found}
        yield key.filled(MEAN, metric, weighted_mean(intervals, list(sizes.values()), intervals[0].scale), sites=found)
        if metric in ALERT_METRICS:
            denominators = [sizes[name] * _denominator(metric, sites[name], model) for name in found]
            yield key.filled(ALL, metric, weighted_mean(intervals, denominators, intervals[0].scale))


def _denominator(metric: Metric, site: GroupSummary, model: str) -> float:
    """For each of the site's rows, counting those lost to follow-up."""
    if metric in (Metric.PATIENTS_CAUGHT, Metric.LEAD_TIME):
        share_caught = value_of(site.on_the_ward[model][Metric.PATIENTS_CAUGHT]) if metric is Metric.LEAD_TIME else 1
        return share_caught * site.n_scarce / site.n_rows
    if metric in (Metric.PATIENTS_FLAGGED, Metric.ALERTS_PER_PATIENT_DAY):
        return site.n_patients / site.n_rows if metric is Metric.PATIENTS_FLAGGED else 1
    rate, sensitivity, ppv = (value_of(site.on_the_ward[model][name]) for name in ALERT_METRICS[:3])
    everyone = site.n_represented / site.n_rows
    flagged = everyone * rate
    caught = flagged * ppv
    denominators = {Metric.ALERT_RATE: everyone, Metric.PPV: flagged, Metric.NUMBER_NEEDED: caught}
    return denominators.get(metric, caught / sensitivity)


def _mean(groups: Sequence[GroupSummary], metric: Metric, sizes: Sequence[int]) -> Figure:
    figures = [group.figures[metric] for group in groups]
    pairs = [(figure, size) for figure, size in zip(figures, sizes, strict=True) if isinstance(figure, Interval)]
    if not pairs:
        return Undefined("no site has enough data")
    intervals, weights = zip(*pairs, strict=True)
    return weighted_mean(intervals, weights, _SCALES.get(metric, "plain"))


def made_up_rows(groups: Sequence[GroupSummary], kind: OutcomeKind) -> tuple[Floats, Floats]:
    """Made-up outcomes and predictions that have the bands' counts, means and spreads."""
    bands = [band for group in groups for band in group.bands]
    outcomes = [np.zeros(0)]
    for band in bands:
        positions = np.arange(band.n_rows)
        if kind.has_classes:
            outcomes.append((positions < round(band.outcome * band.n_rows)).astype(float))
        else:
            wave = np.sin(positions + 1.0) ** 3
            outcomes.append(band.outcome + band.spread * (wave - wave.mean()) / wave.std())
    return np.concatenate(outcomes), np.repeat([band.prediction for band in bands], [band.n_rows for band in bands])


def rebuilt_figures(groups: Sequence[GroupSummary], kind: OutcomeKind, threshold: float) -> Figures:
    """Of these groups' rows together."""

    def of_stand_ins(members: Sequence[GroupSummary]) -> dict[Metric, Figure]:
        outcomes, predictions = made_up_rows(members, kind)
        rows = Group.whole(Cohort(pd.DataFrame({"y": outcomes}), "y", None, kind.has_classes, np.arange(len(outcomes))))
        return {metric: rows.interval(found) for metric, found in rows.measure(predictions, threshold).items()}

    shown = [group for group in groups if group.bands]
    if not shown:
        return dict.fromkeys(kind.metrics, Undefined("too few patients"))
    figures, alone = of_stand_ins(shown), [of_stand_ins([group]) for group in shown]
    for metric, figure in figures.items():
        if metric in _MEANS or (len(shown) == 1 and metric is not Metric.NET_BENEFIT):
            figures[metric] = _mean(shown, metric, [group.n_represented for group in shown])
        elif isinstance(figure, Interval) and figure.error > 0:
            figures[metric] = _corrected(figure, metric, shown, alone)
    return figures


def _corrected(figure: Interval, metric: Metric, groups: Sequence[GroupSummary], alone: Sequence[Figures]) -> Interval:
    """Made-up rows know nothing of the order within a band, nor of repeated patients.

    Each group's true figure, beside that of its made-up rows `alone`, says how much those matter.
    """
    shortfalls, variance_ratios = [], []
    for group, figures in zip(groups, alone, strict=True):
        true, made_up = group.figures[metric], figures[metric]
        shortfall, ratio = 0.0, group.n_rows / group.n_patients
        if isinstance(true, Interval) and isinstance(made_up, Interval) and metric is not Metric.NET_BENEFIT:
            shortfall = true.value - made_up.value
            if true.error > 0 and made_up.error > 0:
                ratio = (true.error / made_up.error) ** 2
        shortfalls.append(shortfall)
        variance_ratios.append(ratio)
    sizes = [group.n_rows for group in groups]
    value = figure.value + float(np.average(shortfalls, weights=sizes))
    if figure.scale == "logit":
        value = float(np.clip(value, 0, 1))
    error = figure.error * math.sqrt(np.average(variance_ratios, weights=sizes))
    return Interval.around(value, error, figure.scale, figure.freedom)
