"""From held-out predictions to metrics: at each site, over all sites, at the worst, and against the unstable model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.regression import Floats, Integers
from ispec_tasks.evaluation.estimates import Estimate, Interval, Undefined, heterogeneity, weighted_mean, worst_of
from ispec_tasks.evaluation.lineup import UNSTABLE
from ispec_tasks.evaluation.metric_table import ALL, MEAN, WORST, MetricRow
from ispec_tasks.evaluation.metrics import headline_metric, loss_metric, measure, metric_names

__all__ = ["CalibrationCurve", "Predictions", "calibration_curves", "judgeable_sites", "site_metrics"]

_EVENTS_TO_JUDGE = 10
_ROWS_TO_JUDGE = 30
_ROWS_PER_BIN = 40

_Result = Interval | Undefined


@dataclass(frozen=True, repr=False)
class Predictions:
    """For each model, a prediction for every row of `cohort`. NaN is where the model did not exist, for `reasons`."""

    cohort: Cohort
    by_model: Mapping[str, Floats]
    reasons: Mapping[str, str]


@dataclass(frozen=True)
class CalibrationCurve:
    model: str
    site: str
    predicted: tuple[float, ...]
    observed: tuple[float, ...]


def judgeable_sites(cohort: Cohort) -> list[str]:
    """Sites with enough data to be called the worst. Without this the worst site is always the smallest."""
    rows = np.bincount(cohort.site_codes, minlength=len(cohort.site_names))
    enough = rows >= _ROWS_TO_JUDGE
    if cohort.is_binary:
        events = np.bincount(cohort.site_codes, cohort.outcomes, minlength=len(rows))
        enough = np.minimum(events, rows - events) >= _EVENTS_TO_JUDGE
    return [name for name, is_enough in zip(cohort.site_names, enough, strict=True) if is_enough]


def site_metrics(protocol: str, train_site: str, predictions: Predictions, threshold: float) -> list[MetricRow]:
    cohort = predictions.cohort
    sites = (
        {name: np.flatnonzero(cohort.site_codes == code) for code, name in enumerate(cohort.site_names)}
        if cohort.site
        else {}
    )
    results = {
        site: _measure_models(predictions, rows, threshold)
        for site, rows in {**sites, ALL: np.arange(cohort.n_rows)}.items()
    }
    table = []
    for model in predictions.by_model:
        blank = MetricRow(protocol, model, train_site, "", "")
        own = {site: by_model[model] for site, by_model in results.items()}
        table += [_row(blank, site, metric, result) for site in own for metric, result in own[site].items()]
        sizes = {site: len(rows) for site, rows in sites.items()} or {ALL: cohort.n_rows}
        table += _across_sites(blank, own, sizes, cohort)
    return table


def _measure_models(predictions: Predictions, rows: Integers, threshold: float) -> dict[str, dict[str, _Result]]:
    cohort = predictions.cohort
    _, patients = np.unique(cohort.patients[rows], return_inverse=True)
    measured: dict[str, Mapping[str, Estimate | Undefined]] = {}
    by_values: dict[bytes, Mapping[str, Estimate | Undefined]] = {}  # models are often the same one
    for model, values in predictions.by_model.items():
        own = values[rows]
        if np.isnan(own).any() or (len(own) == 0 and np.isnan(values).all()):
            measured[model] = dict.fromkeys(metric_names(cohort.is_binary), Undefined(predictions.reasons[model]))
            continue
        if own.tobytes() not in by_values:
            by_values[own.tobytes()] = measure(
                cohort.outcomes[rows], own, is_binary=cohort.is_binary, threshold=threshold
            )
        measured[model] = by_values[own.tobytes()]

    results = {}
    for model, metrics in measured.items():
        estimates = dict(metrics)
        for metric in _compared(cohort.is_binary) if model != UNSTABLE and UNSTABLE in measured else ():
            estimates[f"{metric}_difference"] = _difference(metrics[metric], measured[UNSTABLE][metric])
        results[model] = {name: e.interval(patients) if isinstance(e, Estimate) else e for name, e in estimates.items()}
    return results


def _compared(is_binary: bool) -> list[str]:
    return list(dict.fromkeys([headline_metric(is_binary), loss_metric(is_binary)]))


def _difference(own: Estimate | Undefined, baseline: Estimate | Undefined) -> Estimate | Undefined:
    if isinstance(own, Undefined):
        return own
    return baseline if isinstance(baseline, Undefined) else own - baseline


def _row(blank: MetricRow, site: str, metric: str, result: _Result, note: str = "") -> MetricRow:
    row = replace(blank, test_site=site, metric=metric)
    if isinstance(result, Undefined):
        return replace(row, note=f"undefined: {result.reason}")
    if np.isnan(result.lower):
        note = note or "no interval at the edge of the metric's range"
    return replace(row, value=result.value, lower=result.lower, upper=result.upper, note=note)


def _across_sites(
    blank: MetricRow, results: Mapping[str, Mapping[str, _Result]], sizes: Mapping[str, int], cohort: Cohort
) -> Iterator[MetricRow]:
    judgeable = judgeable_sites(cohort) if cohort.site else []

    def defined(metric: str, among: list[str]) -> dict[str, Interval]:
        return {site: result for site in among if isinstance(result := results[site][metric], Interval)}

    def absence(metric: str) -> Undefined:
        overall = results[ALL][metric]
        return overall if isinstance(overall, Undefined) else Undefined("no site has enough data")

    compared = _compared(cohort.is_binary)
    for metric in [*compared, *(name for name in results[ALL] if name.endswith("_difference"))]:
        found = defined(metric, list(sizes))
        mean = weighted_mean(list(found.values()), [sizes[site] for site in found]) if found else absence(metric)
        note = f"over {len(found)} of {len(sizes)} sites" if 0 < len(found) < len(sizes) else ""
        yield replace(_row(blank, MEAN, metric, mean, note), sites=tuple(found))
    for metric in compared:
        found = defined(metric, judgeable or list(sizes))
        badness = {site: -result.value if metric == "auroc" else result.value for site, result in found.items()}
        worst = max(badness, key=badness.__getitem__, default=None)
        # A site that has enough data but no model might have been the worst.
        unknown = [results[site][metric] for site in judgeable if site not in found]
        if unknown or worst is None:
            yield _row(blank, WORST, metric, unknown[0] if unknown else absence(metric))
        elif len(found) > 1 and not judgeable:
            note = f"at {worst}, with no interval: every site is small"
            yield replace(_row(blank, WORST, metric, Interval(found[worst].value), note), sites=(worst,))
        else:
            interval = worst_of(list(found.values()), higher_is_better=metric == "auroc")
            yield replace(_row(blank, WORST, metric, interval, f"at {worst}"), sites=(worst,))
    for metric in (compared[0], "calibration_intercept", "calibration_slope"):
        found = defined(metric, judgeable)
        spread = heterogeneity(list(found.values()), _effective_sizes(cohort, found) if metric == "auroc" else None)
        for name in ("tau", "i_squared", "p_value"):
            result = spread if isinstance(spread, Undefined) else Interval(getattr(spread, name))
            yield _row(blank, ALL, f"{metric}_heterogeneity_{name}", result, "between sites with enough data")


def _effective_sizes(cohort: Cohort, sites: Iterable[str]) -> list[float]:
    """For a ranking, the scarcer class is what counts. A patient's stays count as one."""
    codes = {name: code for code, name in enumerate(cohort.site_names)}
    sizes = []
    for site in sites:
        here = cohort.site_codes == codes[site]
        by_class = [len(np.unique(cohort.patients[here & (cohort.outcomes == label)])) for label in (0, 1)]
        sizes.append(1 / sum(1 / count for count in by_class))
    return sizes


def calibration_curves(predictions: Predictions, most_sites: int = 8) -> list[CalibrationCurve]:
    """Mean outcome against mean prediction in up to ten equal groups, at the largest sites."""
    cohort = predictions.cohort
    curves = []
    for code in np.argsort(-np.bincount(cohort.site_codes), kind="stable")[:most_sites]:
        rows = np.flatnonzero(cohort.site_codes == code)
        for model, values in predictions.by_model.items():
            if len(rows) >= _ROWS_PER_BIN and not np.isnan(values[rows]).any():
                groups = np.array_split(
                    rows[np.argsort(values[rows], kind="stable")], min(10, len(rows) // _ROWS_PER_BIN)
                )
                predicted, observed = (
                    tuple(float(v[group].mean()) for group in groups) for v in (values, cohort.outcomes)
                )
                curves.append(CalibrationCurve(model, cohort.site_names[code], predicted, observed))
    return curves
