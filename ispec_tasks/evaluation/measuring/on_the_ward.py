"""A committee's two questions: is it better than the score in use today, and how many alerts will it raise?"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.evaluation.lineup import BASELINE
from ispec_tasks.evaluation.measuring.by_site import Predictions, SiteFigures, rows_by_site
from ispec_tasks.evaluation.measuring.groups import Group, subgroups_of
from ispec_tasks.evaluation.measuring.metric_table import MetricRow
from ispec_tasks.model.alert import Alert
from ispec_tasks.stats import (
    ALERT_METRICS,
    Estimate,
    Floats,
    Mask,
    Measured,
    Metric,
    Undefined,
    difference,
    mean_of,
    ratio_of,
)

_WORKLOADS = (0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
_TOO_FEW = Undefined(f"fewer than {SMALLEST_GROUP} patients with one of the outcomes are flagged, or are not")


@dataclass(frozen=True)
class AlertCurve:
    model: str
    rates: tuple[float, ...]
    sensitivities: tuple[float, ...]
    ppvs: tuple[float, ...]


def ward_rows(
    blank: MetricRow, predictions: Predictions, threshold: float, named: Collection[str] | None = None
) -> list[MetricRow]:
    """`threshold` is the risk at which net benefit is taken, and `named` is as for `rows_by_site`."""
    return [*baseline_rows(blank, predictions, threshold, named), *alert_rows(blank, predictions, named)]


def baseline_rows(
    blank: MetricRow, predictions: Predictions, threshold: float, named: Collection[str] | None = None
) -> Iterator[MetricRow]:
    """The baseline's own figures and each model's gain over it, on the rows that have one."""
    if predictions.baseline is None or np.isnan(predictions.baseline).all():
        return
    paired = predictions.take(~np.isnan(predictions.baseline))
    assert paired.baseline is not None
    measure = partial(Group.measure, predictions=paired.baseline, threshold=threshold)
    yield from rows_by_site(replace(blank, model=BASELINE), paired.cohort, measure, named)
    for model, values in paired.by_model.items():
        gains = partial(measure_gains, own=values, rival=paired.baseline, threshold=threshold)
        yield from rows_by_site(replace(blank, model=model), paired.cohort, gains, named)


def measure_gains(group: Group, own: Floats, rival: Floats, threshold: float) -> dict[Metric, Measured]:
    """Paired, and the larger the better."""
    kind = group.cohort.kind
    metrics = [kind.headline, *([Metric.NET_BENEFIT] if kind.has_classes else [])]
    if np.isnan((own + rival)[group.rows]).any():
        return {metric.gain: Undefined("some rows have no prediction") for metric in metrics}
    figures = [group.measure(values, threshold) for values in (own, rival)]
    return {
        metric.gain: difference(*(each[metric] for each in figures[:: 1 if metric.higher_is_better else -1]))
        for metric in metrics
    }


def alert_rows(
    blank: MetricRow, predictions: Predictions, named: Collection[str] | None = None, *, by_subgroup: bool = False
) -> Iterator[MetricRow]:
    for model, thresholds in predictions.thresholds.items():
        risks = predictions.baseline if model == BASELINE else predictions.by_model[model]
        if risks is None or not (is_scored := ~np.isnan(risks + thresholds)).any():
            continue
        cohort, own = predictions.cohort.take(is_scored), replace(blank, model=model)
        measure = partial(_measure_alerts, is_flagged=(risks >= thresholds)[is_scored])
        if by_subgroup:
            yield from (
                row for group in subgroups_of(cohort) for row in SiteFigures.of(group, measure(group)).rows(own)
            )
        else:
            yield from rows_by_site(own, cohort, measure, named)


def _measure_alerts(group: Group, is_flagged: Mask) -> Mapping[Metric, Measured]:
    flags, events = is_flagged[group.rows], group.outcomes == 1
    cells = [group.people.count((flags == flag) & (events == event)) for flag in (0, 1) for event in (0, 1)]
    weights = np.ones(len(flags)) if group.weights is None else group.weights

    def share(part: Mask, whole: Mask) -> Measured:
        found = ratio_of(weights * (part & whole), weights * whole)
        return replace(found, scale="logit") if isinstance(found, Estimate) else found

    figures: dict[Metric, Measured] = dict.fromkeys(ALERT_METRICS, _TOO_FEW)
    sides = sorted([group.people.count(flags), group.people.count(~flags)])
    if sides[1] >= SMALLEST_GROUP and not 0 < sides[0] < SMALLEST_GROUP:
        figures[Metric.ALERT_RATE] = replace(mean_of(flags * 1.0, "logit", weights), uses_outcomes=False)
    if min(cells) >= SMALLEST_GROUP:
        figures |= {Metric.SENSITIVITY: share(flags, events), Metric.PPV: share(events, flags)}
        figures[Metric.NUMBER_NEEDED] = ratio_of(weights * flags, weights * (flags & events))
    return figures


def alert_curves(predictions: Predictions, models: tuple[str, ...]) -> Iterator[AlertCurve]:
    """What each workload would catch, on the rows that all these models score, and the baseline too."""
    risks = {model: predictions.by_model[model] for model in models if model in predictions.thresholds}
    risks = {model: own for model, own in risks.items() if not np.isnan(own).all()}
    if risks and predictions.baseline is not None:
        risks[BASELINE] = predictions.baseline
    if not risks or not (is_scored := ~np.isnan(np.sum(list(risks.values()), axis=0))).any():
        return
    everyone = Group.whole(predictions.cohort.take(is_scored))
    for model, values in risks.items():
        own, points = values[is_scored], set[tuple[float, ...]]()
        for workload in _WORKLOADS:
            figures = _measure_alerts(everyone, own >= Alert.for_workload(workload, own, everyone.weights).threshold)
            point = [figures[metric] for metric in ALERT_METRICS[:3]]
            # Rounded, or two neighbouring points would tell the outcomes of the few between them.
            points.add(tuple(round(figure.value, 2) for figure in point if isinstance(figure, Estimate)))
        if whole := sorted(point for point in points if len(point) == 3):
            yield AlertCurve(model, *zip(*whole, strict=True))
