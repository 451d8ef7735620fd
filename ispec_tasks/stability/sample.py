"""The rows on which habits are measured and candidates compared."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.dataset import Dataset
from ispec_tasks.common.ranking import auroc
from ispec_tasks.common.regression import Floats
from ispec_tasks.discovery.sampling import subsample
from ispec_tasks.estimation.model import log_odds
from ispec_tasks.estimation.predictor import row_losses
from ispec_tasks.stability.site_moments import SiteMoments, measure_sites

__all__ = ["Sample", "take_sample"]

_MOST_ROWS = 60_000  # past this, what limits the checks is how the sites differ for reasons of their own
_ROWS_TO_JUDGE_A_SITE = 20


@dataclass(frozen=True, repr=False)
class Sample:
    data: Dataset
    target: str
    moments: SiteMoments
    by_worst_site: bool = False
    notes: tuple[str, ...] = ()

    @property
    def is_binary(self) -> bool:
        return self.data.variables[self.target].n_classes > 0

    @property
    def outcomes(self) -> Floats:
        return self.data.columns[self.target]

    @cached_property
    def balance(self) -> Floats:
        """Weights under which the events count as much as the others.

        A true formula may be surer where a habit is high, which raises the events' predictions and lowers the others'.
        That is no leak, and cancels under these weights.
        """
        groups = self.outcomes.astype(np.intp) if self.is_binary else np.zeros(self.data.n_rows, dtype=np.intp)
        weights = 1 / np.bincount(groups)[groups]
        return np.asarray(weights / weights.sum())

    @cached_property
    def balanced_within(self) -> Floats:
        return np.asarray((self.moments.residuals.T * self.balance) @ self.moments.residuals)

    def to_scores(self, predictions: Floats) -> Floats:
        """Log-odds, or the predicted values."""
        return log_odds(predictions) if self.is_binary else predictions

    def row_losses(self, scores: Floats) -> Floats:
        return row_losses(self.outcomes, special.expit(scores) if self.is_binary else scores, is_binary=self.is_binary)

    def loss(self, scores: Floats) -> float:
        losses, cells = self.row_losses(scores), self.moments.cells
        judged = cells.rows >= _ROWS_TO_JUDGE_A_SITE
        if self.by_worst_site and judged.any():
            return float((np.bincount(cells.sites, losses) / cells.rows)[judged].max())
        return float(losses.mean())

    @cached_property
    def loss_of_a_constant(self) -> float:
        return self.loss(self.to_scores(np.full(self.data.n_rows, self.outcomes.mean())))

    def plus_nats(self, loss: float, nats: float) -> float:
        """A loss once the log-likelihood of each row has fallen by this much."""
        return loss + nats if self.is_binary else loss * (1 + 2 * nats)

    def skill(self, scores: Floats, weights: Floats | None = None) -> float:
        """AUROC or R²."""
        if self.is_binary:
            return auroc(self.outcomes, scores, weights)
        centred = self.outcomes - np.average(self.outcomes, weights=weights)
        total = max(float(np.average(centred**2, weights=weights)), 1e-300)
        return 1 - float(np.average(self.row_losses(scores), weights=weights)) / total


def take_sample(cohort: Cohort, *, by_worst_site: bool = False) -> Sample:
    """One stay for each patient, since the tests count every row as news."""
    everyone = cohort.one_stay_each().with_gaps()
    data = subsample(everyone, _MOST_ROWS)
    note = f"Stability was checked on {data.n_rows:,} of the {everyone.n_rows:,} patients."
    notes = (note,) if data.n_rows < everyone.n_rows else ()
    return Sample(data, cohort.target, measure_sites(data, cohort.target), by_worst_site, notes)
