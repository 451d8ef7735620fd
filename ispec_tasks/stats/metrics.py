"""Metrics with each row's influence on them. scikit-learn has the values, but not the influences."""

import numpy as np
from scipy import special

from ispec_tasks.stats.arrays import Floats
from ispec_tasks.stats.intervals import Estimate, Measured, Undefined, mean_of, ratio_of
from ispec_tasks.stats.metric_names import BINARY_METRICS, Metric
from ispec_tasks.stats.regression import fit_logistic

SEPARATED = Undefined("the predictions separate the classes perfectly")
_CONSTANT = Undefined("the predictions are constant")
_ONE_CLASS = Undefined("only one class of the outcome")
_SMALLEST_RISK = 1e-12  # so that a certain prediction that is wrong costs much, but not infinitely much


def measure_risks(outcomes: Floats, risks: Floats, threshold: float, weights: Floats | None) -> dict[Metric, Measured]:
    """Of a binary outcome."""
    weights = np.ones(len(outcomes)) if weights is None else weights
    benefits = (risks >= threshold) * (outcomes - (1 - outcomes) * threshold / (1 - threshold))
    results: dict[Metric, Measured] = dict.fromkeys(BINARY_METRICS, _ONE_CLASS)
    results[Metric.BRIER] = mean_of((outcomes - risks) ** 2, "log", weights)
    results[Metric.LOG_LOSS] = mean_of(log_losses(outcomes, risks), "log", weights)
    results[Metric.OBSERVED_OVER_EXPECTED] = ratio_of(weights * outcomes, weights * risks)
    results[Metric.NET_BENEFIT] = mean_of(benefits, weights=weights)
    if np.ptp(outcomes) > 0:
        results[Metric.AUROC] = measure_auroc(outcomes, risks, weights)
        results[Metric.AVERAGE_PRECISION] = _average_precision(outcomes, risks, weights)
        results[Metric.SLOPE] = _calibration_slope(outcomes, log_odds(risks), weights)
        results[Metric.INTERCEPT] = _calibration_intercept(outcomes, log_odds(risks), weights)
    return results


def measure_means(outcomes: Floats, means: Floats) -> dict[Metric, Measured]:
    """Of a continuous outcome."""
    errors = outcomes - means
    deviations = outcomes - outcomes.mean()
    slope: Measured = _CONSTANT
    if np.ptp(means) > 0:
        centred = means - means.mean()
        value = float(centred @ deviations / (centred @ centred))
        slope = Estimate(value, centred * (deviations - value * centred) / (centred @ centred))
    return {
        Metric.MSE: mean_of(errors**2, "log"),
        Metric.R_SQUARED: explained_share(errors, deviations),
        Metric.SLOPE: slope,
        Metric.INTERCEPT: mean_of(errors),
    }


def explained_share(errors: Floats, deviations: Floats) -> Measured:
    """R², from a model's errors and the outcome's deviations from its mean."""
    unexplained = ratio_of(errors**2, deviations**2)
    if np.ptp(deviations) == 0 or isinstance(unexplained, Undefined):
        return Undefined("the outcome is constant")
    return Estimate(1 - unexplained.value, -unexplained.influence, "log of complement")


def log_odds(risks: Floats) -> Floats:
    return np.asarray(special.logit(np.clip(risks, _SMALLEST_RISK, 1 - _SMALLEST_RISK)))


def log_losses(outcomes: Floats, risks: Floats) -> Floats:
    return -np.log(np.maximum(np.where(outcomes > 0.5, risks, 1 - risks), _SMALLEST_RISK))


def auroc(outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
    """The chance that a row with the outcome scores above one without. Ties count half, and one class gives 0.5."""
    return measure_auroc(outcomes, scores, weights).value


def measure_auroc(outcomes: Floats, scores: Floats, weights: Floats | None = None) -> Estimate:
    """With DeLong's influences."""
    weights = np.ones(len(scores)) if weights is None else weights
    _, ranks = np.unique(scores, return_inverse=True)
    events = np.bincount(ranks, weights * outcomes)
    others = np.bincount(ranks, weights * (1 - outcomes))
    if not (events.any() and others.any()):
        return Estimate(0.5, np.zeros(len(scores)), "logit")
    others_below = (np.cumsum(others) - others / 2) / others.sum()
    events_above = 1 - (np.cumsum(events) - events / 2) / events.sum()
    value = float(events @ others_below / events.sum())
    as_event = (others_below - value) / events.sum()
    as_other = (events_above - value) / others.sum()
    return Estimate(value, weights * np.where(outcomes == 1, as_event[ranks], as_other[ranks]), "logit")


def _average_precision(outcomes: Floats, risks: Floats, weights: Floats) -> Estimate:
    _, groups = np.unique(-risks, return_inverse=True)  # of equal risks, the highest first
    events = np.bincount(groups, weights * outcomes)
    flagged = np.cumsum(np.bincount(groups, weights))
    precision = np.cumsum(events) / flagged
    average = float(events @ precision / events.sum())

    def at_lower_thresholds(terms: Floats) -> Floats:
        return np.cumsum((events * terms / flagged)[::-1])[::-1][groups]

    as_event = precision[groups] - average + at_lower_thresholds(np.ones(1))
    influence = weights * (outcomes * as_event - at_lower_thresholds(precision)) / events.sum()
    return Estimate(average, influence, "logit")


def logistic_intercept(outcomes: Floats, logits: Floats, weights: Floats | None) -> float:
    """Calibration in the large: what to add to the log-odds, with the slope held at 1."""
    # From a start at which every risk is all but 0 or 1, Newton's method would not find its way back.
    start = np.full((1, 1), -np.quantile(logits, 1 - outcomes.mean(), method="nearest"))
    fit = fit_logistic(np.ones((len(logits), 1)), outcomes.astype(np.intp), start=start, offset=logits, repeats=weights)
    return float(fit.coefficients[0, 0])


def _calibration_intercept(outcomes: Floats, logits: Floats, weights: Floats) -> Estimate:
    intercept = logistic_intercept(outcomes, logits, weights)
    fitted = special.expit(logits + intercept)
    information = max(float(weights * fitted @ (1 - fitted)), 1e-12)
    return Estimate(intercept, weights * (outcomes - fitted) / information)


def _calibration_slope(outcomes: Floats, logits: Floats, weights: Floats) -> Measured:
    if np.ptp(logits) < 1e-9:
        return _CONSTANT
    design = np.column_stack([np.ones(len(logits)), logits - logits.mean()])
    fit = fit_logistic(design, outcomes.astype(np.intp), repeats=weights)
    if fit.separated:
        return SEPARATED
    fitted = special.expit(design @ fit.coefficients[:, 0])
    information = (design.T * weights * fitted * (1 - fitted)) @ design
    influence = design @ np.linalg.pinv(information)[1] * weights * (outcomes - fitted)
    return Estimate(float(fit.coefficients[1, 0]), influence)
