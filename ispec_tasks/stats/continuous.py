"""An outcome that is a measurement. A prediction is its mean, and is its own score."""

from __future__ import annotations

import numpy as np

from ispec_tasks.stats.disclosure import Patients
from ispec_tasks.stats.influence import CONSTANT, Estimate, Measured, mean_of, ratio_of
from ispec_tasks.stats.intervals import Undefined
from ispec_tasks.stats.metric_names import Metric
from ispec_tasks.stats.outcome_kind import OutcomeKind, Words
from ispec_tasks.stats.regression import Floats, Integers, Mask


class Continuous(OutcomeKind):
    name = "continuous"
    words = Words("prediction", "prediction", "Mean outcome", "the mean of", "were measured")
    has_classes = False
    estimator_type, boosting_objective = "regressor", "l2"
    least_to_judge = 30  # with fewer, the worst site would always be the smallest

    metrics = (Metric.MSE, Metric.R_SQUARED, Metric.SLOPE, Metric.INTERCEPT)
    headline = loss = Metric.MSE
    skill, direction, chance = Metric.R_SQUARED, Metric.SLOPE, 0.0

    def to_scores(self, predictions: Floats) -> Floats:
        return predictions

    def from_scores(self, scores: Floats) -> Floats:
        return scores

    def unit(self, values: Floats) -> float:
        return float(values.std()) if len(values) else 1.0

    def typical_size(self, predictions: Floats) -> float:
        return float(predictions.std())

    def losses(self, outcomes: Floats, predictions: Floats) -> Floats:
        return (outcomes - predictions) ** 2

    def nats(self, outcomes: Floats, scores: Floats) -> Floats:
        return (outcomes - scores) ** 2 / 2

    def gradients(self, outcomes: Floats, scores: Floats) -> tuple[Floats, Floats]:
        return outcomes - scores, np.ones(len(outcomes))

    def base_score(self, total: float, n_rows: float) -> float:
        return float(total / n_rows)

    def level(self, outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
        return float(np.average(outcomes - scores, weights=weights))

    def measure(
        self, outcomes: Floats, predictions: Floats, threshold: float, weights: Floats | None = None
    ) -> dict[Metric, Measured]:
        errors, centred = outcomes - predictions, predictions - predictions.mean()
        deviations = outcomes - outcomes.mean()
        slope: Measured = CONSTANT
        if np.ptp(predictions) > 0:
            value = float(centred @ deviations / (centred @ centred))
            slope = Estimate(value, centred * (deviations - value * centred) / (centred @ centred))
        return {
            Metric.MSE: mean_of(errors**2, "log"),
            Metric.R_SQUARED: explained_share(errors, deviations),
            Metric.SLOPE: slope,
            Metric.INTERCEPT: mean_of(errors),
        }

    def headline_value(self, outcomes: Floats, predictions: Floats, weights: Floats | None) -> float:
        return float(np.average(self.losses(outcomes, predictions), weights=weights))

    def skill_value(self, outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
        centred = outcomes - np.average(outcomes, weights=weights)
        total = max(float(np.average(centred**2, weights=weights)), 1e-300)
        return 1 - float(np.average(self.losses(outcomes, scores), weights=weights)) / total

    def tellable(self, outcomes: Floats, patients: Patients) -> Floats:
        return patients.without_extremes(outcomes)

    def may_tell_means(self, outcomes: Floats, patients: Patients, groups: Integers, n_groups: int) -> Mask:
        return patients.hide_mean_by(outcomes, groups, n_groups)

    def describe(self, prediction: float) -> str:
        return f"{prediction:z.3f}"

    def describe_change(self, change: float, sign: str = "") -> str:
        return f"{change:{sign}z.3g}"


def explained_share(errors: Floats, deviations: Floats) -> Measured:
    """R², from a model's errors and the outcome's deviations from its mean."""
    unexplained = ratio_of(errors**2, deviations**2)
    if np.ptp(deviations) == 0 or isinstance(unexplained, Undefined):
        return Undefined("the outcome is constant")
    return Estimate(1 - unexplained.value, -unexplained.influence, "log of complement")
