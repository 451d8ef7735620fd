"""Calibration curves and alert curves, made so that no point describes a few patients.

A calibration curve joins *bands* of rows with neighbouring predictions. The summary that a hospital shares has the same
bands, so that neither tells more than the other.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ispec_tasks.common import min_patients
from ispec_tasks.data.quality import rounded
from ispec_tasks.evaluation.alerts import measure_alerts
from ispec_tasks.evaluation.groups import Group, sites_of
from ispec_tasks.evaluation.lineup import BASELINE
from ispec_tasks.evaluation.measurement import Predictions
from ispec_tasks.model import Alert
from ispec_tasks.stats import Estimate, Floats, Integers, Metric

MOST_CURVES = 8  # of the largest sites
_MOST_BANDS = 200  # finer ones would change no pooled figure in its third digit
_PATIENTS_PER_POINT = 40  # a point of a calibration curve from fewer is mostly noise
_MOST_POINTS = 10
_WORKLOADS = (0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
_BY_ROW = (Metric.ALERT_RATE, Metric.SENSITIVITY, Metric.PPV)
_BY_PATIENT = (Metric.ALERTS_PER_PATIENT_DAY, Metric.PATIENTS_CAUGHT, Metric.PATIENTS_FLAGGED)


@dataclass(frozen=True)
class Band:
    """It has several patients of each outcome."""

    n_rows: int  # with the censored rows that they stand in for
    prediction: float
    outcome: float
    spread: float  # of a continuous outcome's errors


@dataclass(frozen=True)
class CalibrationCurve:
    model: str
    site: str
    predicted: tuple[float, ...]
    observed: tuple[float, ...]

    @classmethod
    def of(cls, model: str, site: str, bands: Sequence[Band], n_patients: int) -> CalibrationCurve | None:
        """Each point joins whole bands, with about as many rows as the other points. None if the patients are few."""
        n_points = min(_MOST_POINTS, n_patients // _PATIENTS_PER_POINT)
        if not bands or not n_points:
            return None
        predictions, outcomes, sizes = np.array([(band.prediction, band.outcome, band.n_rows) for band in bands]).T
        middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        points = np.unique(np.floor(middles * n_points), return_inverse=True)[1]

        def means(values: Floats) -> tuple[float, ...]:
            return tuple((np.bincount(points, sizes * values) / np.bincount(points, sizes)).tolist())

        return cls(model, site, means(predictions), means(outcomes))


@dataclass(frozen=True)
class AlertCurve:
    model: str
    figures: Mapping[Metric, tuple[float, ...]]  # the workloads first, and then what each gives


def calibration_curves(predictions: Predictions) -> list[CalibrationCurve]:
    """Mean outcome against mean prediction, at the largest sites."""
    largest = sorted(sites_of(predictions.cohort), key=lambda site: -site.n_rows)[:MOST_CURVES]
    curves = [
        CalibrationCurve.of(model, site.name, bands_of(site, values), site.people.n_patients)
        for site in largest
        for model, values in predictions.by_model.items()
        if site.is_scored(values)
    ]
    return [curve for curve in curves if curve]


def alert_curves(predictions: Predictions, models: Sequence[str]) -> Iterator[AlertCurve]:
    """What each workload would catch, on the rows that all these models score, and the baseline too."""
    by_model = {model: predictions.by_model[model] for model in models if model in predictions.thresholds}
    by_model = {model: risks for model, risks in by_model.items() if not np.isnan(risks).all()}
    if by_model and predictions.baseline is not None:
        by_model[BASELINE] = predictions.baseline
    if not by_model or not (is_scored := ~np.isnan(list(by_model.values())).any(axis=0)).any():
        return
    everyone = Group("", predictions.cohort, np.flatnonzero(is_scored))
    shown = _BY_PATIENT if predictions.cohort.monitoring else _BY_ROW
    for model, risks in by_model.items():
        points = set()
        for workload in _WORKLOADS:
            alert = Alert.for_workload(workload, risks[is_scored], everyone.weights)
            measures = measure_alerts(everyone, risks >= alert.threshold)
            point = [measures[metric] for metric in shown]
            # Rounded, or two neighbouring points would tell the outcomes of the few between them.
            points.add(tuple(round(estimate.value, 2) for estimate in point if isinstance(estimate, Estimate)))
        if complete := sorted(point for point in points if len(point) == 3):
            yield AlertCurve(model, dict(zip(shown, zip(*complete, strict=True), strict=True)))


def bands_of(group: Group, predictions: Floats) -> list[Band]:
    """`predictions` are for the whole cohort. A group that may not be shown has no bands."""
    if not group.may_be_shown:
        return []
    kind, predictions = group.cohort.kind, predictions[group.rows]
    outcomes = kind.tellable(group.outcomes, group.people)
    weights = np.ones(len(outcomes)) if group.weights is None else group.weights
    return [
        Band(
            n_rows=round(weights[rows].sum()),
            prediction=rounded(float(np.average(predictions[rows], weights=weights[rows])), 5),
            outcome=rounded(float(np.average(outcomes[rows], weights=weights[rows])), 7),
            spread=0 if kind.has_classes else rounded(math.sqrt((outcomes[rows] - predictions[rows]).var()), 4),
        )
        for rows in _split_by_prediction(group, predictions)
    ]


def _split_by_prediction(group: Group, predictions: Floats) -> list[Integers]:
    # Ties are put in a random order, since the table may be sorted by outcome.
    order = np.lexsort([np.random.default_rng(0).random(len(predictions)), predictions])
    n_bands = int(np.clip(group.people.n_patients // (2 * min_patients()), 1, _MOST_BANDS))

    def may_stand(rows: Integers) -> bool:
        return Group("", group.cohort, group.rows[rows]).n_scarce >= min_patients()

    parts: list[Integers] = []
    for rows in np.array_split(order, n_bands):
        if parts and not may_stand(parts[-1]):
            rows = np.append(parts.pop(), rows)
        parts.append(rows)
    if len(parts) > 1 and not may_stand(parts[-1]):
        parts[-2:] = [np.concatenate(parts[-2:])]
    return parts
