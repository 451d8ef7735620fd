"""What one score is fitted to, and the folds in which it is validated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ispec_tasks.stats import Floats, Groups, Integers, LeaveSitesOut, Mask, Outcome, PatientFolds, Split

_FOLDS = 3  # more would steady the choices a little, at a cost that every held-out site pays again
_FOLDS_IF_SMALL, _SMALL = 5, 2_000  # rows; here fits are cheap, and every training row counts
_LEAST_TO_VALIDATE = 25  # of the scarcer outcome, on each side of a fold of sites
_LEAST_SHARE_TO_TRAIN = 0.2  # a model of fewer rows would need other settings than the final one


@dataclass(frozen=True, repr=False)
class Problem:
    inputs: Floats
    outcome: Outcome  # 0 and 1, or on a standard scale
    sites: Integers
    patients: Integers

    def __len__(self) -> int:
        return len(self.outcome)

    def take(self, rows: Mask) -> Problem:
        return Problem(self.inputs[rows], self.outcome.take(rows), self.sites[rows], self.patients[rows])

    def levelled(self, scores: Floats) -> Floats:
        """With each site's level put right, since no choice of settings can know a new site's."""
        for _ in range(3):
            residuals, weights = self.outcome.gradients(scores)
            steps = np.bincount(self.sites, residuals) / (np.bincount(self.sites, weights) + 4)
            scores = scores + np.clip(steps, -2, 2)[self.sites]
        return scores

    def folds_of_sites(self) -> list[Split]:
        """Empty if the sites are too few or too uneven."""
        choices = (LeaveSitesOut(n_folds).split(self._groups) for n_folds in range(_FOLDS, 1, -1))
        return next((folds for folds in choices if all(map(self._can_validate, folds))), [])

    def folds_of_patients(self, seed: int) -> list[Split]:
        return PatientFolds(_FOLDS if len(self) > _SMALL else _FOLDS_IF_SMALL, seed).split(self._groups)

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.patients, self.sites, self.outcome.classes)

    def _can_validate(self, fold: Split) -> bool:
        has_outcomes = min(self.outcome.take(rows).n_scarce for rows in (fold.train, fold.test)) >= _LEAST_TO_VALIDATE
        return bool(has_outcomes and fold.train.mean() >= _LEAST_SHARE_TO_TRAIN)
