"""What every kind of outcome must say about itself.

A *prediction* is in the outcome's own terms: a risk, or a mean. A *score* is the same on the scale where effects add
up: log-odds, or again the mean.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ispec_tasks.stats.disclosure import Patients
from ispec_tasks.stats.influence import Measured
from ispec_tasks.stats.metric_names import Metric
from ispec_tasks.stats.regression import Floats, Integers, Mask


@dataclass(frozen=True)
class Words:
    """How reports speak of it."""

    prediction: str
    score: str
    mean_outcome: str
    predicts: str  # before the target's name
    scarce: str  # after a count of the patients whom precision depends on


class OutcomeKind(ABC):
    name: ClassVar[str]  # as `target.type` has it
    words: ClassVar[Words]
    has_classes: ClassVar[bool]
    estimator_type: ClassVar[str]  # in scikit-learn
    boosting_objective: ClassVar[str]  # in LightGBM
    least_to_judge: ClassVar[int]  # patients in each class, for a site to be judged by itself

    metrics: ClassVar[tuple[Metric, ...]]
    headline: ClassVar[Metric]  # on which models are compared
    loss: ClassVar[Metric]
    skill: ClassVar[Metric]  # how well patients are told apart, the higher the better
    chance: ClassVar[float]  # the skill of a model that knows nothing
    direction: ClassVar[Metric]  # it is below `chance` if the outcome falls as the prediction rises

    @property
    def compared(self) -> list[Metric]:
        """The metrics on which models and sites are compared, the headline first."""
        return list(dict.fromkeys([self.headline, self.loss]))

    @abstractmethod
    def to_scores(self, predictions: Floats) -> Floats: ...

    @abstractmethod
    def from_scores(self, scores: Floats) -> Floats: ...

    @abstractmethod
    def unit(self, values: Floats) -> float:
        """The unit in which a difference of scores counts as small or large, among such outcomes or errors."""

    @abstractmethod
    def typical_size(self, predictions: Floats) -> float:
        """What a change in the predictions is set against."""

    @abstractmethod
    def losses(self, outcomes: Floats, predictions: Floats) -> Floats:
        """Each row's term of the `loss` metric."""

    @abstractmethod
    def nats(self, outcomes: Floats, scores: Floats) -> Floats:
        """Minus each row's log-likelihood, with the outcome on a standard scale."""

    @abstractmethod
    def gradients(self, outcomes: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's residual and weight, for a step of Newton's method."""

    @abstractmethod
    def base_score(self, total: float, n_rows: float) -> float:
        """Of a model that knows only the sum of so many outcomes."""

    @abstractmethod
    def level(self, outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
        """What must be added to the scores for them to be right on average."""

    @abstractmethod
    def measure(
        self, outcomes: Floats, predictions: Floats, threshold: float, weights: Floats | None = None
    ) -> dict[Metric, Measured]:
        """All its `metrics`. `threshold` is the risk at which one would act, and only an event has `weights`."""

    @abstractmethod
    def headline_value(self, outcomes: Floats, predictions: Floats, weights: Floats | None) -> float:
        """Without an interval, and NaN where it is undefined."""

    @abstractmethod
    def skill_value(self, outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float: ...

    @abstractmethod
    def tellable(self, outcomes: Floats, patients: Patients) -> Floats:
        """The outcomes, such that a mean of a few gives no one's away."""

    @abstractmethod
    def may_tell_means(self, outcomes: Floats, patients: Patients, groups: Integers, n_groups: int) -> Mask: ...

    @abstractmethod
    def describe(self, prediction: float) -> str: ...

    @abstractmethod
    def describe_change(self, change: float, sign: str = "") -> str: ...

    def classes(self, outcomes: Floats) -> Integers:
        """The strata of splits and counts. Without classes, all rows are one."""
        return outcomes.astype(np.intp) if self.has_classes else np.zeros(len(outcomes), dtype=np.intp)

    def rows_by_class(self, outcomes: Floats) -> list[Mask]:
        return [self.classes(outcomes) == label for label in range(1 + self.has_classes)]

    def sites_to_judge(self, outcomes: Floats, sites: Integers, patients: Patients, n_sites: int = 0) -> Mask:
        """The one rule for a site that is big enough to be judged, or to train a model, by itself."""
        n_sites = max(n_sites, int(sites.max(initial=-1)) + 1)
        counts = [patients.count_by(sites, n_sites, rows) for rows in self.rows_by_class(outcomes)]
        return np.asarray(np.min(counts, axis=0) >= self.least_to_judge)
