"""One evaluation from those of several hospitals, which share no rows.

Each site's figures, their mean, the worst and their heterogeneity are exactly those of all the rows together. Figures
that mix the sites' rows, such as the pooled AUROC, are rebuilt from bands of patients, and are close.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, InputError, Kind, Words, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import fold
from ispec_tasks.evaluation.curves import MOST_CURVES, CalibrationCurve
from ispec_tasks.evaluation.diagnosis import Diagnosis, beside_each_other
from ispec_tasks.evaluation.external import External, external_table
from ispec_tasks.evaluation.groups import AND_RARER, Group
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.evaluation.measurement import default_threshold
from ispec_tasks.evaluation.meta_analysis import coverage_note, rows_across_sites, weighted_mean
from ispec_tasks.evaluation.shared_summary import GroupSummary, SharedSummary, read_summary
from ispec_tasks.evaluation.table import (
    ALL,
    EXTERNAL,
    MEAN,
    OTHERS,
    Figure,
    Figures,
    MetricRow,
    MetricTable,
    defined,
    value_of,
)
from ispec_tasks.stats import ALERT_METRICS, Floats, Interval, Metric, OutcomeKind, Undefined

_KEY = MetricRow(EXTERNAL, ISPEC)
_MEANS = (Metric.BRIER, Metric.LOG_LOSS, Metric.MSE)  # over rows, so the sites' own values give them exactly


def pool_folders(folders: Sequence[Path]) -> External:
    """From the folders that `evaluate` wrote."""
    if not folders:
        raise InputError("Name the folders that 'ispec evaluate' wrote.")
    summaries = list(map(read_summary, folders))
    sites = _distinct_sites(folders, summaries)
    pooled, kind = _merged(summaries, list(sites.values())), summaries[0].kind
    pooled.diagnoses, faults = _diagnoses_and_faults(folders, summaries)
    seen = [folder for folder, summary in zip(folders, summaries, strict=True) if summary.was_in_training]
    flattery = f"The model was fitted on rows of {listed(seen)}, which flatter it. Pool patients whom it has not seen."
    warnings = [Finding(flattery, Kind.SEEN_IN_TRAINING)] if seen else []
    if pooled.is_known_by_name and len(folders) > 1:
        warnings.append(Finding(f"ispec cannot see whether '{pooled.formula}' was the same model everywhere. Ask."))
    largest = sorted(sites, key=lambda name: -sites[name].n_rows)[:MOST_CURVES]
    curves = [CalibrationCurve.of(ISPEC, name, sites[name].bands, sites[name].n_patients) for name in largest]
    n_rows = sum(site.n_rows for site in pooled.sites)
    return External(
        external_table([*_accuracy_rows(sites, pooled), *_ward_rows(sites)], pooled, was_seen=bool(seen)),
        MetricTable(_subgroup_rows(pooled)),
        [curve for curve in curves if curve],
        pooled,
        outcome_spread=kind.unit(_stand_in_rows(pooled.sites, kind)[0]),
        n_outcomes=sum(site.n_scarce for site in pooled.sites),
        share_with_baseline=round(sum(site.n_with_baseline for site in pooled.sites) / n_rows, 2),
        uncounted=[name for name, site in sites.items() if not site.bands],
        words=Words(unit="patients" if n_rows == sum(site.n_patients for site in pooled.sites) else "rows"),
        warnings=[*faults, *warnings],
    )


def _distinct_sites(folders: Sequence[Path], summaries: Sequence[SharedSummary]) -> dict[str, GroupSummary]:
    sites: dict[str, GroupSummary] = {}
    found_in: dict[str, Path] = {}
    for folder, summary in zip(folders, summaries, strict=True):
        if not summary.is_the_same_as(summaries[0]):
            raise InputError(
                f"'{folder}' and '{folders[0]}' evaluate different models. An adapted or recalibrated model is another "
                "model. Evaluate the same one at every site."
            )
        if summary.predicts != summaries[0].predicts:
            raise InputError(
                f"'{folder}' predicts {summary.predicts} and '{folders[0]}' predicts {summaries[0].predicts}. Give "
                "the outcome the same name and definition at every site."
            )
        for site in summary.sites:
            name = site.name or _name_of(folder, folders)
            for other in sites:
                has_its_name = fold(other) == fold(name)
                if has_its_name or (len(site.bands) > 1 and site.bands == sites[other].bands):
                    alias = "" if has_its_name else f", as '{other}'"
                    raise InputError(
                        f"The site '{name}' is in '{folder}' and also in '{found_in[other]}'{alias}. Leave one out. If "
                        "they are two hospitals, give them different names with 'site.names'."
                    )
            sites[name], found_in[name] = site.model_copy(update={"name": name}), folder
    return dict(sorted(sites.items()))


def _name_of(folder: Path, folders: Sequence[Path]) -> str:
    """A table without a site column goes by its folder's name."""
    are_names_distinct = len({other.resolve().name for other in folders}) == len(folders)
    return folder.resolve().name if are_names_distinct else str(folder)


def _diagnoses_and_faults(
    folders: Sequence[Path], summaries: Sequence[SharedSummary]
) -> tuple[list[Diagnosis], list[Finding]]:
    """As each hospital made them. A fault is held against all the sites of its folder."""
    diagnoses, faults = [], []
    for folder, summary in zip(folders, summaries, strict=True):
        name = _name_of(folder, folders)
        sites = [site.name or name for site in summary.sites]
        for found in summary.diagnoses:
            renamed = {ALL: name, OTHERS: f"the smaller sites of {name}"}.get(found.site, found.site)
            diagnoses.append(replace(found, site=renamed, members=found.members or (name,)))
        for column, cause in summary.faults.items():
            faults.append(Finding(f"In '{name}': {cause}", harm=Harm.HIGH, column=column, sites=sites))
    return beside_each_other(diagnoses), faults


def _merged(summaries: Sequence[SharedSummary], sites: list[GroupSummary]) -> SharedSummary:
    """Where the hospitals took net benefit at different risks, it is taken again at one."""
    baselines = list(dict.fromkeys(summary.baseline for summary in summaries if summary.baseline))
    if len(set(map(fold, baselines))) > 1:
        raise InputError(
            f"The folders compare with different baselines, {listed(baselines)}. Evaluate with the same one."
        )
    merged = summaries[0].model_copy(update={"sites": sites})
    merged.subgroups = [group for summary in summaries for group in summary.subgroups]
    merged.was_in_training = any(summary.was_in_training for summary in summaries)
    merged.baseline = next(iter(baselines), None)
    merged.baseline_is_local = any(summary.baseline_is_local for summary in summaries)
    if merged.kind.has_classes and len({summary.threshold for summary in summaries}) > 1:
        merged.threshold = default_threshold(_stand_in_rows(sites, merged.kind)[0].mean())
        for site in sites:
            site.figures[Metric.NET_BENEFIT] = _rebuilt_figures([site], merged)[Metric.NET_BENEFIT]
    return merged


def _accuracy_rows(sites: Mapping[str, GroupSummary], pooled: SharedSummary) -> Iterator[MetricRow]:
    for name, site in sites.items():
        yield from _KEY.rows(name, site.figures)
    yield from _KEY.rows(ALL, _rebuilt_figures(pooled.sites, pooled))
    for metric in pooled.kind.compared:
        found = defined({name: site.figures[metric] for name, site in sites.items()})
        mean = _mean(pooled.sites, metric, [site.n_rows for site in pooled.sites])
        yield _KEY.filled(MEAN, metric, mean, coverage_note(len(found), len(sites)), found)
    judged = {name: site.effective_size for name, site in sites.items() if site.can_be_judged}
    yield from rows_across_sites(_KEY, {name: site.figures for name, site in sites.items()}, judged, pooled.kind)


def _subgroup_rows(pooled: SharedSummary) -> Iterator[MetricRow]:
    by_name: dict[str, list[GroupSummary]] = {}
    for group in pooled.subgroups:
        by_name.setdefault(str(group.name).removesuffix(AND_RARER), []).append(group)
    for name, groups in by_name.items():
        yield from _KEY.rows(name, _rebuilt_figures(groups, pooled))


def _ward_rows(sites: Mapping[str, GroupSummary]) -> Iterator[MetricRow]:
    """Each site's figures, and their mean. For a share of patients, the mean by its denominator is that of all rows."""
    by_key: dict[tuple[str, Metric], dict[str, Figure]] = {}
    for name, site in sites.items():
        for model, figures in site.on_the_ward.items():
            for metric, figure in figures.items():
                by_key.setdefault((model, metric), {})[name] = figure
    for (model, metric), by_site in by_key.items():
        key = replace(_KEY, model=model)
        yield from (key.filled(name, metric, figure) for name, figure in by_site.items())
        if not (found := defined(by_site)):
            continue
        intervals = list(found.values())
        needs_baseline = model != ISPEC or metric not in ALERT_METRICS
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
    return weighted_mean(intervals, weights, "logit" if metric is Metric.AUROC else "log")


def _stand_in_rows(groups: Sequence[GroupSummary], kind: OutcomeKind) -> tuple[Floats, Floats]:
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


def _rebuilt_figures(groups: Sequence[GroupSummary], pooled: SharedSummary) -> Figures:
    """Of these groups' rows together."""

    def of_stand_ins(members: Sequence[GroupSummary]) -> dict[Metric, Figure]:
        outcomes, predictions = _stand_in_rows(members, pooled.kind)
        rows = Group.whole(Cohort(pd.DataFrame({"y": outcomes}), "y", None, pooled.is_binary, np.arange(len(outcomes))))
        return {metric: rows.interval(found) for metric, found in rows.measure(predictions, pooled.threshold).items()}

    shown = [group for group in groups if group.bands]
    if not shown:
        return dict.fromkeys(pooled.kind.metrics, Undefined("too few patients"))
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
