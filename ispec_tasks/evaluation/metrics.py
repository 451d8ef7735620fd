"""Metrics of one model on one set of rows. scikit-learn has the values, but not the rows' influences on them."""

from __future__ import annotations

import numpy as np
from scipy import special

from ispec_tasks.common.limits import SMALLEST_GROUP
from ispec_tasks.common.regression import Floats, fit_logistic
from ispec_tasks.estimation.model import log_odds
from ispec_tasks.estimation.predictor import row_losses
from ispec_tasks.evaluation.estimates import Estimate, Scale, Undefined

__all__ = ["headline_metric", "loss_metric", "measure", "metric_names"]

Measured = Estimate | Undefined

_BINARY = (
    "auroc", "average_precision", "brier", "log_loss",
    "calibration_slope", "calibration_intercept", "observed_over_expected", "net_benefit",
)  # fmt: skip
_CONTINUOUS = ("mse", "r_squared", "calibration_slope", "calibration_intercept")
_ONE_CLASS = Undefined("only one class of the outcome")
_CONSTANT = Undefined("the predictions are constant")


def metric_names(is_binary: bool) -> tuple[str, ...]:
    return _BINARY if is_binary else _CONTINUOUS


def headline_metric(is_binary: bool) -> str:
    return "auroc" if is_binary else "mse"


def loss_metric(is_binary: bool) -> str:
    return "log_loss" if is_binary else "mse"


def measure(outcomes: Floats, predictions: Floats, *, is_binary: bool, threshold: float) -> dict[str, Measured]:
    """`threshold` is the risk at which one would act, for net benefit."""
    if len(outcomes) < SMALLEST_GROUP:
        return dict.fromkeys(metric_names(is_binary), Undefined(f"fewer than {SMALLEST_GROUP} test rows"))
    if not is_binary:
        return _continuous_metrics(outcomes, predictions)
    benefits = (predictions >= threshold) * (outcomes - (1 - outcomes) * threshold / (1 - threshold))
    results: dict[str, Measured] = dict.fromkeys(_BINARY, _ONE_CLASS)
    results["brier"] = _mean((outcomes - predictions) ** 2, "log")
    results["log_loss"] = _mean(row_losses(outcomes, predictions, is_binary=True), "log")
    results["observed_over_expected"] = _ratio(outcomes, predictions)
    results["net_benefit"] = _mean(benefits)
    if np.ptp(outcomes) > 0:
        results["auroc"], results["average_precision"] = _ranking_metrics(outcomes, predictions)
        results["calibration_slope"] = _calibration_slope(outcomes, log_odds(predictions))
        results["calibration_intercept"] = _calibration_intercept(outcomes, log_odds(predictions))
    return results


def _mean(values: Floats, scale: Scale = "plain") -> Estimate:
    return Estimate(float(values.mean()), (values - values.mean()) / len(values), scale)


def _ratio(numerators: Floats, denominators: Floats) -> Measured:
    if denominators.sum() <= 0:
        return Undefined("its denominator is zero")
    value = float(numerators.sum() / denominators.sum())
    return Estimate(value, (numerators - value * denominators) / denominators.sum(), "log")


def _ranking_metrics(outcomes: Floats, predictions: Floats) -> tuple[Estimate, Estimate]:
    """AUROC with DeLong's placements, and average precision. Tied predictions form one group."""
    _, groups = np.unique(-predictions, return_inverse=True)
    events, others = np.bincount(groups, outcomes), np.bincount(groups, 1 - outcomes)
    n_events, n_others = events.sum(), others.sum()
    others_below = (1 - (np.cumsum(others) - others / 2) / n_others)[groups]
    events_above = ((np.cumsum(events) - events / 2) / n_events)[groups]
    auroc = float(outcomes @ others_below / n_events)
    auroc_influence = np.where(outcomes == 1, (others_below - auroc) / n_events, (events_above - auroc) / n_others)

    flagged = np.cumsum(events + others)
    precision = np.cumsum(events) / flagged
    average = float(events @ precision / n_events)

    def at_lower_thresholds(terms: Floats) -> Floats:
        return np.cumsum((events * terms / flagged)[::-1])[::-1][groups]

    influence = outcomes * (precision[groups] - average + at_lower_thresholds(np.ones(1))) - at_lower_thresholds(
        precision
    )
    return Estimate(auroc, auroc_influence, "logit"), Estimate(average, influence / n_events, "logit")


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


def _continuous_metrics(outcomes: Floats, predictions: Floats) -> dict[str, Measured]:
    errors, centred = outcomes - predictions, predictions - predictions.mean()
    deviations = outcomes - outcomes.mean()
    r_squared: Measured = Undefined("the outcome is constant")
    if np.ptp(outcomes) > 0 and isinstance(unexplained := _ratio(errors**2, deviations**2), Estimate):
        r_squared = Estimate(1 - unexplained.value, -unexplained.influence, "log of complement")
    slope: Measured = _CONSTANT
    if np.ptp(predictions) > 0:
        value = float(centred @ deviations / (centred @ centred))
        slope = Estimate(value, centred * (deviations - value * centred) / (centred @ centred))
    return {
        "mse": _mean(errors**2, "log"),
        "r_squared": r_squared,
        "calibration_slope": slope,
        "calibration_intercept": _mean(errors),
    }
