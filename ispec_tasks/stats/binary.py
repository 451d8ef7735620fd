"""An outcome that happens or does not, coded 1 and 0. A prediction is a risk, and a score is its log-odds."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.stats.auroc import auroc, placements
from ispec_tasks.stats.disclosure import Patients
from ispec_tasks.stats.influence import CONSTANT, Estimate, Measured, mean_of, ratio_of
from ispec_tasks.stats.intervals import Undefined
from ispec_tasks.stats.metric_names import Metric
from ispec_tasks.stats.outcome_kind import OutcomeKind, Words
from ispec_tasks.stats.regression import Floats, Integers, Mask, fit_logistic

_SMALLEST_RISK = 1e-12  # so that a certain prediction that is wrong costs much, but not infinitely much
_SMALLEST_WEIGHT = 1e-9  # keeps Newton's step defined where every risk is near 0 or 1
_ONE_CLASS = Undefined("only one class of the outcome")
SEPARATED = Undefined("the predictions separate the classes perfectly")


def log_odds(probabilities: Floats) -> Floats:
    result: Floats = special.logit(np.clip(probabilities, _SMALLEST_RISK, 1 - _SMALLEST_RISK))
    return result


class Binary(OutcomeKind):
    name = "binary"
    words = Words("risk", "log-odds", "Outcome rate", "the probability that", "have the rarer outcome")
    has_classes = True
    estimator_type, boosting_objective = "classifier", "binary"
    least_to_judge = 10  # with fewer, the worst site would always be the smallest

    metrics = (
        Metric.AUROC, Metric.AVERAGE_PRECISION, Metric.BRIER, Metric.LOG_LOSS,
        Metric.SLOPE, Metric.INTERCEPT, Metric.OBSERVED_OVER_EXPECTED, Metric.NET_BENEFIT,
    )  # fmt: skip
    headline = skill = direction = Metric.AUROC
    loss, chance = Metric.LOG_LOSS, 0.5

    def to_scores(self, predictions: Floats) -> Floats:
        return log_odds(predictions)

    def from_scores(self, scores: Floats) -> Floats:
        return np.asarray(special.expit(scores))

    def unit(self, values: Floats) -> float:
        return 1.0

    def typical_size(self, predictions: Floats) -> float:
        return float(predictions.mean())

    def losses(self, outcomes: Floats, predictions: Floats) -> Floats:
        return -np.log(np.maximum(np.where(outcomes > 0.5, predictions, 1 - predictions), _SMALLEST_RISK))

    def nats(self, outcomes: Floats, scores: Floats) -> Floats:
        return np.asarray(np.logaddexp(0, scores) - outcomes * scores)

    def gradients(self, outcomes: Floats, scores: Floats) -> tuple[Floats, Floats]:
        risks = special.expit(scores)
        return outcomes - risks, np.maximum(risks * (1 - risks), _SMALLEST_WEIGHT)

    def base_score(self, total: float, n_rows: float) -> float:
        return float(special.logit((total + 0.5) / (n_rows + 1)))  # finite even with no events

    def level(self, outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
        fit = fit_logistic(np.ones((len(scores), 1)), outcomes.astype(np.intp), offset=scores, repeats=weights)
        return float(fit.coefficients[0, 0])

    def measure(
        self, outcomes: Floats, predictions: Floats, threshold: float, weights: Floats | None = None
    ) -> dict[Metric, Measured]:
        weights = np.ones(len(outcomes)) if weights is None else weights
        benefits = (predictions >= threshold) * (outcomes - (1 - outcomes) * threshold / (1 - threshold))
        results: dict[Metric, Measured] = dict.fromkeys(self.metrics, _ONE_CLASS)
        results[Metric.BRIER] = mean_of((outcomes - predictions) ** 2, "log", weights)
        results[Metric.LOG_LOSS] = mean_of(self.losses(outcomes, predictions), "log", weights)
        results[Metric.OBSERVED_OVER_EXPECTED] = ratio_of(weights * outcomes, weights * predictions)
        results[Metric.NET_BENEFIT] = mean_of(benefits, weights=weights)
        if np.ptp(outcomes) > 0:
            results[Metric.AUROC] = measure_auroc(outcomes, predictions, weights)
            results[Metric.AVERAGE_PRECISION] = _average_precision(outcomes, predictions, weights)
            results[Metric.SLOPE] = _calibration_slope(outcomes, log_odds(predictions), weights)
            results[Metric.INTERCEPT] = self._calibration_intercept(outcomes, log_odds(predictions), weights)
        return results

    def _calibration_intercept(self, outcomes: Floats, scores: Floats, weights: Floats) -> Estimate:
        """Calibration in the large: what to add to the log-odds with the slope held at 1."""
        intercept = self.level(outcomes, scores, weights)
        fitted = special.expit(scores + intercept)
        return Estimate(intercept, weights * (outcomes - fitted) / max(float(weights * fitted @ (1 - fitted)), 1e-12))

    def headline_value(self, outcomes: Floats, predictions: Floats, weights: Floats | None) -> float:
        is_defined = np.ptp(outcomes) > 0 and not np.isnan(predictions).any()
        return auroc(outcomes, predictions, weights) if is_defined else math.nan

    def skill_value(self, outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
        return auroc(outcomes, scores, weights)

    def tellable(self, outcomes: Floats, patients: Patients) -> Floats:
        return outcomes

    def may_tell_means(self, outcomes: Floats, patients: Patients, groups: Integers, n_groups: int) -> Mask:
        """No count of either outcome may be small. That nobody had the event may be told."""
        events, others = (patients.count_by(groups, n_groups, outcomes == own) for own in (1, 0))
        return np.asarray((others >= SMALLEST_GROUP) & ((events == 0) | (events >= SMALLEST_GROUP)))

    def describe(self, prediction: float) -> str:
        return f"{prediction:.1%}"

    def describe_change(self, change: float, sign: str = "") -> str:
        return f"{100 * change:{sign}z.1f} points"


def measure_auroc(outcomes: Floats, predictions: Floats, weights: Floats | None = None) -> Estimate:
    """With DeLong's influences. Both classes must be there."""
    weights = np.ones(len(outcomes)) if weights is None else weights
    value, shares = placements(outcomes, predictions, weights)
    totals = np.where(outcomes == 1, weights @ outcomes, weights @ (1 - outcomes))
    return Estimate(value, weights * (shares - value) / totals, "logit")


def _average_precision(outcomes: Floats, predictions: Floats, weights: Floats) -> Estimate:
    _, groups = np.unique(-predictions, return_inverse=True)  # of equal predictions, the highest first
    events, flagged = np.bincount(groups, weights * outcomes), np.cumsum(np.bincount(groups, weights))
    precision = np.cumsum(events) / flagged
    average = float(events @ precision / events.sum())

    def at_lower_thresholds(terms: Floats) -> Floats:
        return np.cumsum((events * terms / flagged)[::-1])[::-1][groups]

    as_event = precision[groups] - average + at_lower_thresholds(np.ones(1))
    return Estimate(average, weights * (outcomes * as_event - at_lower_thresholds(precision)) / events.sum(), "logit")


def _calibration_slope(outcomes: Floats, logits: Floats, weights: Floats) -> Measured:
    if np.ptp(logits) < 1e-9:
        return CONSTANT
    design = np.column_stack([np.ones(len(logits)), logits - logits.mean()])
    fit = fit_logistic(design, outcomes.astype(np.intp), repeats=weights)
    if fit.separated:
        return SEPARATED
    fitted = special.expit(design @ fit.coefficients[:, 0])
    information = (design.T * weights * fitted * (1 - fitted)) @ design
    influence = design @ np.linalg.pinv(information)[1] * weights * (outcomes - fitted)
    return Estimate(float(fit.coefficients[1, 0]), influence)
