"""An outcome's values and weights, and all that differs between a binary and a continuous one.

A *prediction* is in the outcome's own terms: a risk, or a mean. A *score* is the same on the scale where effects add
up: log-odds, or again the mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ispec_tasks.common import min_patients
from ispec_tasks.stats.arrays import Floats, Integers, Mask
from ispec_tasks.stats.disclosure import Patients
from ispec_tasks.stats.intervals import Measured
from ispec_tasks.stats.metric_names import BINARY_METRICS, CONTINUOUS_METRICS, Metric
from ispec_tasks.stats.metrics import auroc, log_losses, log_odds, logistic_intercept, measure_means, measure_risks

_SMALLEST_VARIANCE = 1e-9  # keeps Newton's step defined where every risk is near 0 or 1


class Words(NamedTuple):
    """How reports speak of a kind of outcome."""

    prediction: str
    score: str
    mean_outcome: str
    predicts: str  # before the target's name
    scarce: str  # after a count of the patients whom precision depends on


@dataclass(frozen=True, repr=False)
class OutcomeKind:
    name: str  # as `target.type` has it
    words: Words
    has_classes: bool
    estimator_type: str  # in scikit-learn
    least_for_precision: int  # patients in each class; with fewer, the worst site would always be the smallest
    metrics: tuple[Metric, ...]
    headline: Metric  # on which models are compared
    loss: Metric
    skill: Metric  # how well patients are told apart, the higher the better
    chance: float  # the skill of a model that knows nothing
    direction: Metric  # it is below `chance` if the outcome falls as the prediction rises

    @property
    def compared(self) -> list[Metric]:
        """The metrics on which models and sites are compared, the headline first."""
        return list(dict.fromkeys([self.headline, self.loss]))

    def to_scores(self, predictions: Floats) -> Floats:
        return log_odds(predictions) if self.has_classes else predictions

    def from_scores(self, scores: Floats) -> Floats:
        return special.expit(scores) if self.has_classes else scores

    def unit(self, values: Floats) -> float:
        """In which a difference of scores counts as small or large, among such outcomes or errors."""
        return 1.0 if self.has_classes or not len(values) else float(values.std())

    def typical_size(self, predictions: Floats) -> float:
        """What a change in the predictions is set against."""
        return float(predictions.mean() if self.has_classes else predictions.std())

    def losses(self, outcomes: Floats, predictions: Floats) -> Floats:
        """Each row's term of the `loss` metric."""
        return log_losses(outcomes, predictions) if self.has_classes else (outcomes - predictions) ** 2

    def nats(self, outcomes: Floats, scores: Floats) -> Floats:
        """Minus each row's log-likelihood, with the outcome on a standard scale."""
        if self.has_classes:
            return np.asarray(np.logaddexp(0, scores) - outcomes * scores)
        return (outcomes - scores) ** 2 / 2

    def level(self, outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
        """The calibration intercept: what must be added to the scores for them to be right on average."""
        if self.has_classes:
            return logistic_intercept(outcomes, scores, weights)
        return float(np.average(outcomes - scores, weights=weights))

    def measure(
        self, outcomes: Floats, predictions: Floats, threshold: float, weights: Floats | None = None
    ) -> dict[Metric, Measured]:
        """All its `metrics`. `threshold` is the risk at which one would act, and only an event has `weights`."""
        if self.has_classes:
            return measure_risks(outcomes, predictions, threshold, weights)
        return measure_means(outcomes, predictions)

    def headline_value(self, outcomes: Floats, predictions: Floats, weights: Floats | None) -> float:
        """Without an interval, and NaN where it is undefined."""
        if not self.has_classes:
            return float(np.average(self.losses(outcomes, predictions), weights=weights))
        is_defined = np.ptp(outcomes) > 0 and not np.isnan(predictions).any()
        return auroc(outcomes, predictions, weights) if is_defined else math.nan

    def skill_value(self, outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
        if self.has_classes:
            return auroc(outcomes, scores, weights)
        variance = np.average((outcomes - np.average(outcomes, weights=weights)) ** 2, weights=weights)
        return 1 - self.headline_value(outcomes, scores, weights) / max(float(variance), 1e-300)

    def tellable(self, outcomes: Floats, patients: Patients) -> Floats:
        """The outcomes, such that a mean of a few gives no one's away."""
        return outcomes if self.has_classes else patients.without_extremes(outcomes)

    def may_tell_means(self, outcomes: Floats, patients: Patients, groups: Integers, n_groups: int) -> Mask:
        """No count of either class may be small. That nobody had the event may be told."""
        if not self.has_classes:
            return patients.hide_mean_by(outcomes, groups, n_groups)
        others, events = (patients.count_by(groups, n_groups, outcomes == label) for label in (0, 1))
        return np.asarray((others >= min_patients()) & ((events == 0) | (events >= min_patients())))

    def describe(self, prediction: float) -> str:
        return f"{prediction:.1%}" if self.has_classes else f"{prediction:z.3f}"

    def describe_change(self, change: float, sign: str = "") -> str:
        return f"{100 * change:{sign}z.1f} points" if self.has_classes else f"{change:{sign}z.3g}"

    def classes(self, outcomes: Floats) -> Integers:
        """The strata of splits and counts. Without classes, all rows are one."""
        return outcomes.astype(np.intp) if self.has_classes else np.zeros(len(outcomes), dtype=np.intp)

    def rows_by_class(self, outcomes: Floats) -> list[Mask]:
        return [self.classes(outcomes) == label for label in range(1 + self.has_classes)]

    @property
    def least_to_judge(self) -> int:
        """A site that is judged is named with its figures, as the worst one is."""
        return max(self.least_for_precision, min_patients())

    def sites_to_judge(self, outcomes: Floats, sites: Integers, patients: Patients, n_sites: int = 0) -> Mask:
        """The one rule for a site that is big enough to be judged, or to train a model, by itself."""
        n_sites = max(n_sites, int(sites.max(initial=-1)) + 1)
        counts = [patients.count_by(sites, n_sites, rows) for rows in self.rows_by_class(outcomes)]
        return np.asarray(np.min(counts, axis=0) >= self.least_to_judge)


BINARY = OutcomeKind(
    name="binary",
    words=Words("risk", "log-odds", "Outcome rate", "the probability that", "have the rarer outcome"),
    has_classes=True,
    estimator_type="classifier",
    least_for_precision=10,
    metrics=BINARY_METRICS,
    headline=Metric.AUROC,
    loss=Metric.LOG_LOSS,
    skill=Metric.AUROC,
    chance=0.5,
    direction=Metric.AUROC,
)
CONTINUOUS = OutcomeKind(
    name="continuous",
    words=Words("prediction", "prediction", "Mean outcome", "the mean of", "were measured"),
    has_classes=False,
    estimator_type="regressor",
    least_for_precision=30,
    metrics=CONTINUOUS_METRICS,
    headline=Metric.MSE,
    loss=Metric.MSE,
    skill=Metric.R_SQUARED,
    chance=0.0,
    direction=Metric.SLOPE,
)


def kind_of(is_binary: bool) -> OutcomeKind:
    """From the flag that cohorts and stored files carry."""
    return BINARY if is_binary else CONTINUOUS


@dataclass(repr=False, eq=False)
class Outcome:
    """It always has weights, so that no fit can forget them. By default each row counts once."""

    values: Floats
    kind: OutcomeKind
    weights: Floats

    def __init__(self, values: Floats, kind: OutcomeKind, weights: Floats | None = None) -> None:
        self.values, self.kind = values, kind
        self.weights = np.ones(len(values)) if weights is None else weights

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Mask | Integers) -> Outcome:
        return Outcome(self.values[rows], self.kind, self.weights[rows])

    def unweighted(self) -> Outcome:
        return Outcome(self.values, self.kind)

    def rescaled(self, centre: float, scale: float) -> Outcome:
        return Outcome((self.values - centre) / scale, self.kind, self.weights)

    @property
    def classes(self) -> Integers:
        return self.kind.classes(self.values)

    @property
    def n_scarce(self) -> int:
        """The rows with the scarcer outcome, which are what a fit learns from."""
        return min(int(rows.sum()) for rows in self.kind.rows_by_class(self.values))

    @property
    def base_score(self) -> float:
        """Of a model that knows nothing. It is finite even with no events."""
        total = (self.weights * self.values).sum()
        n_rows = self.weights.sum()
        return float(special.logit((total + 0.5) / (n_rows + 1)) if self.kind.has_classes else total / n_rows)

    def nats(self, scores: Floats) -> Floats:
        """Minus each row's log-likelihood, times its weight."""
        return self.weights * self.kind.nats(self.values, scores)

    def gradients(self, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's residual and variance, times its weight, for a step of Newton's method."""
        means = self.kind.from_scores(scores)
        variances = np.maximum(means * (1 - means), _SMALLEST_VARIANCE) if self.kind.has_classes else 1.0
        return self.weights * (self.values - means), self.weights * variances
