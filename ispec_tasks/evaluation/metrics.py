"""Metrics of one model on one set of rows. scikit-learn has the values, but not the rows' influences on them."""

from __future__ import annotations

import numpy as np
from scipy import special

from ispec_tasks.common.intervals import Scale, Undefined
from ispec_tasks.common.limits import SMALLEST_GROUP
from ispec_tasks.common.regression import Floats, Integers, fit_logistic
from ispec_tasks.estimation.model import log_odds
from ispec_tasks.estimation.predictor import row_losses
from ispec_tasks.evaluation.estimates import Estimate
from ispec_tasks.evaluation.metric_names import Metric

__all__ = [
    "Measured",
    "compared_metrics",
    "difference",
    "explained_share",
    "headline_metric",
    "loss_metric",
    "measure",
    "measure_auroc",
    "metric_names",
]

Measured = Estimate | Undefined

_BINARY = (
    Metric.AUROC, Metric.AVERAGE_PRECISION, Metric.BRIER, Metric.LOG_LOSS,
    Metric.SLOPE, Metric.INTERCEPT, Metric.OBSERVED_OVER_EXPECTED, Metric.NET_BENEFIT,
)  # fmt: skip
_CONTINUOUS = (Metric.MSE, Metric.R_SQUARED, Metric.SLOPE, Metric.INTERCEPT)
_ONE_CLASS = Undefined("only one class of the outcome")
_CONSTANT = Undefined("the predictions are constant")


def metric_names(is_binary: bool) -> tuple[Metric, ...]:
    return _BINARY if is_binary else _CONTINUOUS


def headline_metric(is_binary: bool) -> Metric:
    return Metric.AUROC if is_binary else Metric.MSE


def loss_metric(is_binary: bool) -> Metric:
    return Metric.LOG_LOSS if is_binary else Metric.MSE


def compared_metrics(is_binary: bool) -> list[Metric]:
    """Those on which models and sites are compared, the headline first."""
    return list(dict.fromkeys([headline_metric(is_binary), loss_metric(is_binary)]))


def difference(own: Measured, baseline: Measured) -> Measured:
    if isinstance(own, Undefined):
        return own
    return baseline if isinstance(baseline, Undefined) else own - baseline


def measure(outcomes: Floats, predictions: Floats, *, is_binary: bool, threshold: float) -> dict[Metric, Measured]:
    """`threshold` is the risk at which one would act, for net benefit."""
    if len(outcomes) < SMALLEST_GROUP:
        return dict.fromkeys(metric_names(is_binary), Undefined(f"fewer than {SMALLEST_GROUP} test rows"))
    if not is_binary:
        return _continuous_metrics(outcomes, predictions)
    benefits = (predictions >= threshold) * (outcomes - (1 - outcomes) * threshold / (1 - threshold))
    results: dict[Metric, Measured] = dict.fromkeys(_BINARY, _ONE_CLASS)
    results[Metric.BRIER] = _mean((outcomes - predictions) ** 2, "log")
    results[Metric.LOG_LOSS] = _mean(row_losses(outcomes, predictions, is_binary=True), "log")
    results[Metric.OBSERVED_OVER_EXPECTED] = _ratio(outcomes, predictions)
    results[Metric.NET_BENEFIT] = _mean(benefits)
    if np.ptp(outcomes) > 0:
        results[Metric.AUROC] = measure_auroc(outcomes, predictions)
        results[Metric.AVERAGE_PRECISION] = _average_precision(outcomes, predictions)
        results[Metric.SLOPE] = _calibration_slope(outcomes, log_odds(predictions))
        results[Metric.INTERCEPT] = _calibration_intercept(outcomes, log_odds(predictions))
    return results


def _mean(values: Floats, scale: Scale = "plain") -> Estimate:
    return Estimate(float(values.mean()), (values - values.mean()) / len(values), scale)


def _ratio(numerators: Floats, denominators: Floats) -> Measured:
    if denominators.sum() <= 0:
        return Undefined("its denominator is zero")
    value = float(numerators.sum() / denominators.sum())
    return Estimate(value, (numerators - value * denominators) / denominators.sum(), "log")


def measure_auroc(outcomes: Floats, predictions: Floats) -> Estimate:
    """With DeLong's placements: the share of the other class that each row is rightly ranked against."""
    groups, events, others = _tied_groups(outcomes, predictions)
    n_events, n_others = events.sum(), others.sum()
    others_below = (1 - (np.cumsum(others) - others / 2) / n_others)[groups]
    events_above = ((np.cumsum(events) - events / 2) / n_events)[groups]
    auroc = float(outcomes @ others_below / n_events)
    influence = np.where(outcomes == 1, (others_below - auroc) / n_events, (events_above - auroc) / n_others)
    return Estimate(auroc, influence, "logit")


def _tied_groups(outcomes: Floats, predictions: Floats) -> tuple[Integers, Floats, Floats]:
    """Each row's group of equal predictions, the highest first, and each group's events and others."""
    _, groups = np.unique(-predictions, return_inverse=True)
    return groups, np.bincount(groups, outcomes).astype(float), np.bincount(groups, 1 - outcomes).astype(float)


def _average_precision(outcomes: Floats, predictions: Floats) -> Estimate:
    groups, events, others = _tied_groups(outcomes, predictions)
    n_events = events.sum()
    flagged = np.cumsum(events + others)
    precision = np.cumsum(events) / flagged
    average = float(events @ precision / n_events)

    def at_lower_thresholds(terms: Floats) -> Floats:
        return np.cumsum((events * terms / flagged)[::-1])[::-1][groups]

    influence = outcomes * (precision[groups] - average + at_lower_thresholds(np.ones(1))) - at_lower_thresholds(
        precision
    )
    return Estimate(average, influence / n_events, "logit")


def _calibration_slope(outcomes: Floats, logits: Floats) -> Measured:
    if np.ptp(logits) < 1e-9:
        return _CONSTANT
    design = np.column_stack([np.ones(len(logits)), logits - logits.mean()])
    fit = fit_logistic(design, outcomes.astype(np.intp))
    if fit.separated:
        return Undefined("the predictions separate the classes perfectly")
    fitted = special.expit(design @ fit.coefficients[:, 0])
    information = (design.T * fitted * (1 - fitted)) @ design
    return Estimate(float(fit.coefficients[1, 0]), design @ np.linalg.pinv(information)[1] * (outcomes - fitted))


def _calibration_intercept(outcomes: Floats, logits: Floats) -> Estimate:
    """Calibration in the large: what to add to the log-odds with the slope held at 1."""
    intercept = float(
        fit_logistic(np.ones((len(logits), 1)), outcomes.astype(np.intp), offset=logits).coefficients[0, 0]
    )
    fitted = special.expit(logits + intercept)
    return Estimate(intercept, (outcomes - fitted) / max(float(fitted @ (1 - fitted)), 1e-12))


def explained_share(errors: Floats, deviations: Floats) -> Measured:
    """R², from a model's errors and the outcome's deviations from its mean."""
    unexplained = _ratio(errors**2, deviations**2)
    if np.ptp(deviations) == 0 or isinstance(unexplained, Undefined):
        return Undefined("the outcome is constant")
    return Estimate(1 - unexplained.value, -unexplained.influence, "log of complement")


def _continuous_metrics(outcomes: Floats, predictions: Floats) -> dict[Metric, Measured]:
    errors, centred = outcomes - predictions, predictions - predictions.mean()
    deviations = outcomes - outcomes.mean()
    slope: Measured = _CONSTANT
    if np.ptp(predictions) > 0:
        value = float(centred @ deviations / (centred @ centred))
        slope = Estimate(value, centred * (deviations - value * centred) / (centred @ centred))
    return {
        Metric.MSE: _mean(errors**2, "log"),
        Metric.R_SQUARED: explained_share(errors, deviations),
        Metric.SLOPE: slope,
        Metric.INTERCEPT: _mean(errors),
    }
