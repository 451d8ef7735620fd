"""What one score is fitted to, and the folds in which it is validated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.common.regression import Floats, Integers, Mask

__all__ = ["Problem"]

_FOLDS = 3  # more would steady the choices a little, at a cost that every held-out site pays again
_FOLDS_IF_SMALL, _SMALL = 5, 2_000  # rows; here fits are cheap, and every training row counts
_LEAST_TO_VALIDATE = 25  # of the scarcer outcome, on each side of a fold of sites
_LEAST_SHARE_TO_TRAIN = 0.2  # a model of fewer rows would need other settings than the final one


@dataclass(frozen=True, repr=False)
class Problem:
    inputs: Floats
    outcome: Floats  # 0 and 1, or on a standard scale
    is_binary: bool
    sites: Integers
    patients: Integers
    weights: Floats | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    def take(self, rows: Mask) -> Problem:
        weights = None if self.weights is None else self.weights[rows]
        return Problem(
            self.inputs[rows], self.outcome[rows], self.is_binary, self.sites[rows], self.patients[rows], weights
        )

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
        mean = (self.weighted(self.outcome).sum() + 0.5 * self.is_binary) / (total + self.is_binary)
        return float(special.logit(mean) if self.is_binary else mean)

    def losses(self, scores: Floats) -> Floats:
        if self.is_binary:
            return self.weighted(np.logaddexp(0, scores) - self.outcome * scores)
        return self.weighted((self.outcome - scores) ** 2 / 2)

    def gradients(self, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's residual and weight."""
        if not self.is_binary:
            return self.weighted(self.outcome - scores), self.weighted(np.ones(len(self)))
        risks = special.expit(scores)
        return self.weighted(self.outcome - risks), self.weighted(np.maximum(risks * (1 - risks), 1e-9))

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
        order = np.lexsort([np.random.default_rng(seed).random(len(firsts)), self.outcome[firsts] * self.is_binary])
        fold_of_patient = np.argsort(order) % n_folds
        return [fold_of_patient[patients] == fold for fold in range(n_folds)] if n_folds > 1 else []

    def _can_validate(self, fold: Mask) -> bool:
        has_outcomes = min(self._scarce(self.outcome[rows]) for rows in (fold, ~fold)) >= _LEAST_TO_VALIDATE
        return bool(has_outcomes and 1 - fold.mean() >= _LEAST_SHARE_TO_TRAIN)

    def _scarce(self, outcome: Floats) -> int:
        return int(min(outcome.sum(), len(outcome) - outcome.sum())) if self.is_binary else len(outcome)
