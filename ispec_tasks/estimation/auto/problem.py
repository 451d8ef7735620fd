"""What one score is fitted to, and the folds in which it is validated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ispec_tasks.common.regression import Floats, Integers, Mask
from ispec_tasks.outcomes import OutcomeKind

__all__ = ["Problem"]

_FOLDS = 3  # more would steady the choices a little, at a cost that every held-out site pays again
_FOLDS_IF_SMALL, _SMALL = 5, 2_000  # rows; here fits are cheap, and every training row counts
_LEAST_TO_VALIDATE = 25  # of the scarcer outcome, on each side of a fold of sites
_LEAST_SHARE_TO_TRAIN = 0.2  # a model of fewer rows would need other settings than the final one


@dataclass(frozen=True, repr=False)
class Problem:
    inputs: Floats
    outcome: Floats  # 0 and 1, or on a standard scale
    kind: OutcomeKind
    sites: Integers
    patients: Integers
    weights: Floats | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    def take(self, rows: Mask) -> Problem:
        weights = None if self.weights is None else self.weights[rows]
        return Problem(self.inputs[rows], self.outcome[rows], self.kind, self.sites[rows], self.patients[rows], weights)

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    @property
    def n_scarce(self) -> int:
        """The rows with the scarcer outcome, which are what a fit learns from."""
        return self._scarce(self.outcome)

    @property
    def base(self) -> float:
        """The score of a model that knows nothing."""
        total = len(self) if self.weights is None else self.weights.sum()
        return self.kind.base_score(self.weighted(self.outcome).sum(), total)

    def losses(self, scores: Floats) -> Floats:
        return self.weighted(self.kind.nats(self.outcome, scores))

    def gradients(self, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's residual and weight."""
        residuals, weights = self.kind.gradients(self.outcome, scores)
        return self.weighted(residuals), self.weighted(weights)

    def levelled(self, scores: Floats) -> Floats:
        """With each site's level put right, since no choice of settings can know a new site's."""
        for _ in range(3):
            residuals, weights = self.gradients(scores)
            steps = np.bincount(self.sites, residuals) / (np.bincount(self.sites, weights) + 4)
            scores = scores + np.clip(steps, -2, 2)[self.sites]
        return scores

    def folds_of_sites(self) -> list[Mask]:
        """The largest sites go first, each into the lightest fold. Empty if the sites are too few or too uneven."""
        rows = np.bincount(self.sites)
        for n_folds in range(min(_FOLDS, int(np.count_nonzero(rows))), 1, -1):
            fold_of_site, sizes = np.zeros(len(rows), dtype=np.intp), np.zeros(n_folds)
            for site in np.argsort(-rows, kind="stable"):
                fold_of_site[site] = sizes.argmin()
                sizes[fold_of_site[site]] += rows[site]
            # A patient of two sites goes with the first.
            _, firsts, patients = np.unique(self.patients, return_index=True, return_inverse=True)
            folds = [fold_of_site[self.sites[firsts]][patients] == fold for fold in range(n_folds)]
            if all(self._can_validate(fold) for fold in folds):
                return folds
        return []

    def folds_of_patients(self, seed: int) -> list[Mask]:
        """Each has its share of the outcomes."""
        _, firsts, patients = np.unique(self.patients, return_index=True, return_inverse=True)
        n_folds = min(_FOLDS if len(self) > _SMALL else _FOLDS_IF_SMALL, len(firsts))
        order = np.lexsort([np.random.default_rng(seed).random(len(firsts)), self.kind.classes(self.outcome[firsts])])
        fold_of_patient = np.argsort(order) % n_folds
        return [fold_of_patient[patients] == fold for fold in range(n_folds)] if n_folds > 1 else []

    def _can_validate(self, fold: Mask) -> bool:
        has_outcomes = min(self._scarce(self.outcome[rows]) for rows in (fold, ~fold)) >= _LEAST_TO_VALIDATE
        return bool(has_outcomes and 1 - fold.mean() >= _LEAST_SHARE_TO_TRAIN)

    def _scarce(self, outcome: Floats) -> int:
        return min(int(rows.sum()) for rows in self.kind.rows_by_class(outcome))
