"""The rows on which habits are measured and candidates compared."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.encoding import EncodedCohort
from ispec_tasks.common.disclosure import Patients
from ispec_tasks.common.regression import Floats, Mask
from ispec_tasks.discovery.independence.sampling import subsample
from ispec_tasks.outcomes import OutcomeKind
from ispec_tasks.stability.site_moments import SiteMoments, measure_sites

__all__ = ["Sample", "take_sample"]

_MOST_ROWS = 60_000  # past this, what limits the checks is how the sites differ for reasons of their own


@dataclass(frozen=True, repr=False)
class Sample:
    data: EncodedCohort
    target: str
    moments: SiteMoments
    by_worst_site: bool = False
    notes: tuple[str, ...] = ()

    @property
    def kind(self) -> OutcomeKind:
        return self.data.variables[self.target].kind

    @property
    def outcomes(self) -> Floats:
        return self.data.columns[self.target]

    @cached_property
    def balance(self) -> Floats:
        """Weights under which the events count as much as the others.

        A true formula may be surer where a habit is high, which raises the events' predictions and lowers the others'.
        That is no leak, and cancels under these weights.
        """
        groups = self.kind.classes(self.outcomes)
        weights = 1 / np.bincount(groups)[groups]
        return np.asarray(weights / weights.sum())

    @cached_property
    def balanced_within(self) -> Floats:
        return np.asarray((self.moments.residuals.T * self.balance) @ self.moments.residuals)

    def to_scores(self, predictions: Floats) -> Floats:
        """Log-odds, or the predicted values."""
        return self.kind.to_scores(predictions)

    def row_losses(self, scores: Floats) -> Floats:
        return self.kind.losses(self.outcomes, self.kind.from_scores(scores))

    def loss(self, scores: Floats) -> float:
        losses, cells = self.row_losses(scores), self.moments.cells
        if self.by_worst_site and (judged := self._is_judged).any():
            return float((np.bincount(cells.sites, losses) / cells.rows)[judged].max())
        return float(losses.mean())

    @cached_property
    def _is_judged(self) -> Mask:
        return self.kind.sites_to_judge(self.outcomes, self.moments.cells.sites, Patients.of(None, self.data.n_rows))

    @cached_property
    def loss_of_a_constant(self) -> float:
        return self.loss(self.to_scores(np.full(self.data.n_rows, self.outcomes.mean())))

    def plus_nats(self, loss: float, nats: float) -> float:
        """A loss once the log-likelihood of each row has fallen by this much."""
        return self.kind.loss_after(loss, nats)

    def skill(self, scores: Floats, weights: Floats | None = None) -> float:
        """AUROC or R²."""
        return self.kind.skill_value(self.outcomes, scores, weights)


def take_sample(cohort: Cohort, *, by_worst_site: bool = False) -> Sample:
    """One stay for each patient, since the tests count every row as news."""
    everyone = cohort.one_stay_each().with_gaps()
    data = subsample(everyone, _MOST_ROWS)
    note = f"Stability was checked on {data.n_rows:,} of the {everyone.n_rows:,} patients."
    notes = (note,) if data.n_rows < everyone.n_rows else ()
    return Sample(data, cohort.target, measure_sites(data, cohort.target), by_worst_site, notes)
