"""One evaluation from those of several hospitals, which share no rows.

Each site's figures, their mean, the worst and their heterogeneity are exactly those of all the rows together. Figures
that mix the sites' rows, such as the pooled AUROC, are rebuilt from bands of patients, and are close.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ispec_tasks.common import MOST_SITES_SHOWN, InputError, Note, Topic, Words, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import fold
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.evaluation.measuring.bands import MOST_CURVES, Band, CalibrationCurve
from ispec_tasks.evaluation.measuring.by_site import SiteFigures, spread_rows, worst_row
from ispec_tasks.evaluation.measuring.groups import AND_RARER, Group
from ispec_tasks.evaluation.measuring.meta_analysis import weighted_mean
from ispec_tasks.evaluation.measuring.metric_table import ALL, EXTERNAL, MEAN, OTHERS, MetricRow, MetricTable
from ispec_tasks.evaluation.protocols import External
from ispec_tasks.stats import ALERT_METRICS, Floats, Interval, Metric, OutcomeKind, Undefined
from ispec_tasks.transfer.site_summary import EvaluationSummary, GroupSummary, read_summary

_MEANS = (Metric.BRIER, Metric.LOG_LOSS, Metric.MSE)  # over rows, so the sites' own values give them exactly


@dataclass(frozen=True, repr=False)
class Pooled:
    external: External
    sites: Mapping[str, GroupSummary]
    about: EvaluationSummary  # the first folder's, for what it says of the model

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.external.warnings

    @property
    def shown_sites(self) -> list[str]:
        return sorted(self.sites, key=lambda name: -self.sites[name].n_rows)[:MOST_SITES_SHOWN]


def pool_folders(folders: Sequence[Path]) -> Pooled:
    if not folders:
        raise InputError("Name the folders that 'ispec evaluate' wrote.")
    summaries = [read_summary(folder) for folder in folders]
    first, sites = summaries[0], _distinct_sites(folders, summaries)
    outcomes, _ = _stand_in_rows([band for site in sites.values() for band in site.bands], first.kind)
    has_one_threshold = len({summary.threshold for summary in summaries}) == 1
    threshold = first.threshold if has_one_threshold else float(np.clip(round(outcomes.mean(), 2), 0.01, 0.99))

    def rebuilt(groups: Sequence[GroupSummary]) -> dict[Metric, Interval | Undefined]:
        return _rebuilt_figures(groups, first.kind, threshold)

    figures = []
    for name, site in sites.items():
        measured = dict(site.figures)
        if not has_one_threshold and Metric.NET_BENEFIT in measured:
            measured[Metric.NET_BENEFIT] = rebuilt([site])[Metric.NET_BENEFIT]
        figures.append(SiteFigures(name, site.can_be_judged, site.effective_size, measured))
    blank = MetricRow(EXTERNAL, ISPEC, OTHERS, "", "")
    rows = [row for site in figures for row in site.rows(blank)]
    rows += [blank.filled(ALL, metric, figure) for metric, figure in rebuilt(list(sites.values())).items()]
    for metric in first.kind.compared:
        found = {name: own for name, site in sites.items() if isinstance(own := site.figures[metric], Interval)}
        note = f"over {len(found)} of {len(sites)} sites" if 0 < len(found) < len(sites) else ""
        mean = _mean(list(sites.values()), metric, lambda site: site.n_rows)
        rows.append(replace(blank.filled(MEAN, metric, mean, note), sites=tuple(found)))
    rows += [worst_row(blank, figures, metric) for metric in first.kind.compared]
    rows += spread_rows(blank, figures, first.kind)
    rows += _ward_rows(blank, sites)
    baselines = list(dict.fromkeys(own.baseline for own in summaries if own.baseline))
    if len(set(map(fold, baselines))) > 1:
        raise InputError(
            f"The folders compare with different baselines, {listed(baselines)}. Evaluate with the same one."
        )

    subgroups: dict[str, list[GroupSummary]] = {}
    for group in (group for summary in summaries for group in summary.subgroups):
        subgroups.setdefault(str(group.name).removesuffix(AND_RARER), []).append(group)
    by_subgroup = [blank.filled(name, *pair) for name, own in subgroups.items() for pair in rebuilt(own).items()]
    external = External(
        MetricTable(rows),
        _curves(sites),
        threshold,
        MetricTable(by_subgroup),
        outcome_spread=first.kind.unit(outcomes),
        n_outcomes=sum(site.n_scarce for site in sites.values()),
        baseline=next(iter(baselines), None),
        share_with_baseline=round(
            sum(own.n_with_baseline for own in sites.values()) / sum(own.n_rows for own in sites.values()), 2
        ),
        baseline_is_local=any(own.baseline_is_local for own in summaries),
        uncounted=[name for name, site in sites.items() if not site.bands],
        words=Words(unit="patients" if all(site.n_rows == site.n_patients for site in sites.values()) else "rows"),
    )
    return Pooled(external.with_warnings(_seen_in(folders, summaries)), sites, first)


def _seen_in(folders: Sequence[Path], summaries: Sequence[EvaluationSummary]) -> list[Note]:
    seen = [folder for folder, summary in zip(folders, summaries, strict=True) if summary.was_in_training]
    text = f"The model was fitted on rows of {listed(seen)}, which flatter it. Pool patients whom it has not seen."
    return [Note(text, Topic.SEEN_IN_TRAINING)] if seen else []


def _ward_rows(blank: MetricRow, sites: Mapping[str, GroupSummary]) -> Iterator[MetricRow]:
    """Each site's own, and their mean. For a share of patients, the mean by its denominator is that of all rows."""
    named = (own for site in sites.values() for own in site.on_the_ward.items())
    for model, metric in dict.fromkeys((model, metric) for model, figures in named for metric in figures):
        own = replace(blank, model=model)
        figures = {name: site.on_the_ward.get(model, {}).get(metric) for name, site in sites.items()}
        yield from (own.filled(name, metric, figure) for name, figure in figures.items() if figure)
        if not (found := {name: figure for name, figure in figures.items() if isinstance(figure, Interval)}):
            continue
        intervals, is_paired = list(found.values()), model != ISPEC or metric not in ALERT_METRICS
        sizes = [float(sites[name].n_with_baseline if is_paired else sites[name].n_rows) for name in found]
        yield replace(own.filled(MEAN, metric, weighted_mean(intervals, sizes, intervals[0].scale)), sites=tuple(found))
        if metric in ALERT_METRICS:
            shares = [_denominator(metric, sites[name], model) for name in found]
            yield own.filled(
                ALL, metric, weighted_mean(intervals, list(np.multiply(sizes, shares)), intervals[0].scale)
            )


def _denominator(metric: Metric, site: GroupSummary, model: str) -> float:
    """For each of the site's rows, counting those lost to follow-up."""
    values = {name: figure.value for name, figure in site.on_the_ward[model].items() if isinstance(figure, Interval)}
    everyone = site.n_represented / site.n_rows
    if metric is Metric.ALERT_RATE:
        return everyone
    flagged = everyone * values[Metric.ALERT_RATE]
    caught = flagged * values[Metric.PPV]
    return {Metric.PPV: flagged, Metric.NUMBER_NEEDED: caught}.get(metric, caught / values[Metric.SENSITIVITY])


def _distinct_sites(folders: Sequence[Path], summaries: Sequence[EvaluationSummary]) -> dict[str, GroupSummary]:
    """A table without a site column goes by its folder's name."""
    has_own_names = len({folder.resolve().name for folder in folders}) == len(folders)
    found: dict[str, tuple[str, Path, GroupSummary]] = {}
    for folder, summary in zip(folders, summaries, strict=True):
        if not summary.is_of_the_same_model(summaries[0]):
            raise InputError(
                f"'{folder}' and '{folders[0]}' evaluate different models. An adapted or recalibrated model is another "
                "model. Evaluate the same one at every site."
            )
        for site in summary.sites:
            name = site.name or (folder.resolve().name if has_own_names else str(folder))
            for key, (other_name, other_folder, other) in found.items():
                if key == fold(name) or (len(site.bands) > 1 and site.bands == other.bands):
                    alias = "" if key == fold(name) else f", as '{other_name}'"
                    raise InputError(
                        f"The site '{name}' is in '{folder}' and also in '{other_folder}'{alias}. Leave one out. If "
                        "they are two hospitals, give them different names with 'site.names'."
                    )
            found[fold(name)] = name, folder, site
    return {name: site for name, _, site in sorted(found.values(), key=lambda entry: entry[0])}


def _mean(groups: Sequence[GroupSummary], metric: Metric, size: Callable[[GroupSummary], int]) -> Interval | Undefined:
    pairs = [(own, size(group)) for group in groups if isinstance(own := group.figures[metric], Interval)]
    if not pairs:
        return Undefined("no site has enough data")
    intervals, sizes = zip(*pairs, strict=True)
    return weighted_mean(intervals, sizes, "logit" if metric is Metric.AUROC else "log")


def _stand_in_rows(bands: Sequence[Band], kind: OutcomeKind) -> tuple[Floats, Floats]:
    """Made-up outcomes and predictions that have the bands' counts, means and spreads."""
    outcomes = [np.zeros(0)]
    for band in bands:
        positions = np.arange(band.n_rows)
        if kind.has_classes:
            outcomes.append((positions < round(band.outcome * band.n_rows)).astype(float))
        else:
            wave = np.sin(positions + 1.0) ** 3
            outcomes.append(band.outcome + band.spread * (wave - wave.mean()) / wave.std())
    return np.concatenate(outcomes), np.repeat([band.prediction for band in bands], [band.n_rows for band in bands])


def _rebuilt_figures(
    groups: Sequence[GroupSummary], kind: OutcomeKind, threshold: float
) -> dict[Metric, Interval | Undefined]:
    def measured(members: Sequence[GroupSummary]) -> dict[Metric, Interval | Undefined]:
        outcomes, predictions = _stand_in_rows([band for group in members for band in group.bands], kind)
        rows = Group.whole(Cohort(pd.DataFrame({"y": outcomes}), "y", None, kind.has_classes, np.arange(len(outcomes))))
        return {metric: rows.interval(own) for metric, own in rows.measure(predictions, threshold).items()}

    shown = [group for group in groups if group.bands]
    if not shown:
        return dict.fromkeys(kind.metrics, Undefined("too few patients"))
    figures, alone = measured(shown), [measured([group]) for group in shown]
    for metric, figure in figures.items():
        if metric in _MEANS or (len(shown) == 1 and metric is not Metric.NET_BENEFIT):
            figures[metric] = _mean(shown, metric, lambda group: group.n_represented)
        elif isinstance(figure, Interval) and figure.error > 0:
            # The made-up rows know nothing of repeated patients. Each site's true error says how much that matters.
            ratios = [_understatement(group, metric, own[metric]) for group, own in zip(shown, alone, strict=True)]
            widening = math.sqrt(np.average(ratios, weights=[group.n_rows for group in shown]))
            # Nor of the order within a band. Each site's true figure says what that loses.
            losses = [_shortfall(group, metric, own[metric]) for group, own in zip(shown, alone, strict=True)]
            value = figure.value + float(np.average(losses, weights=[group.n_rows for group in shown]))
            value = float(np.clip(value, 0, 1)) if figure.scale == "logit" else value
            figures[metric] = Interval.around(value, figure.error * widening, figure.scale, figure.freedom)
    return figures


def _shortfall(group: GroupSummary, metric: Metric, made_up: Interval | Undefined) -> float:
    true = group.figures[metric]
    if isinstance(true, Undefined) or isinstance(made_up, Undefined) or metric is Metric.NET_BENEFIT:
        return 0.0
    return true.value - made_up.value


def _understatement(group: GroupSummary, metric: Metric, made_up: Interval | Undefined) -> float:
    """How many times the true variance is that of the made-up rows."""
    true = group.figures[metric]
    if isinstance(true, Undefined) or isinstance(made_up, Undefined) or metric is Metric.NET_BENEFIT:
        return group.n_rows / group.n_patients
    return (
        (true.error / made_up.error) ** 2 if true.error > 0 and made_up.error > 0 else group.n_rows / group.n_patients
    )


def _curves(sites: Mapping[str, GroupSummary]) -> list[CalibrationCurve]:
    largest = sorted(sites, key=lambda name: -sites[name].n_rows)[:MOST_CURVES]
    curves = [CalibrationCurve.of(ISPEC, name, sites[name].bands, sites[name].n_patients) for name in largest]
    return [curve for curve in curves if curve]
