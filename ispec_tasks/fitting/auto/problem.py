"""What one score is fitted to, and the folds in which it is validated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ispec_tasks.stats import Floats, Groups, Integers, Mask, Outcome, Split

_FOLDS = 3  # more would steady the choices a little, at a cost that every held-out site pays again
_FOLDS_IF_SMALL, _SMALL = 5, 2_000  # rows; here fits are cheap, and every training row counts
_LEAST_TO_VALIDATE = 25  # of the scarcer outcome, on each side of a fold of sites
_LEAST_SHARE_TO_TRAIN = 0.2  # a model of fewer rows would need other settings


@dataclass(frozen=True, repr=False)
class Problem:
    inputs: Floats
    outcome: Outcome
    sites: Integers
    patients: Integers

    def __len__(self) -> int:
        return len(self.outcome)

    def take(self, rows: Mask) -> Problem:
        return Problem(self.inputs[rows], self.outcome.take(rows), self.sites[rows], self.patients[rows])

    def levelled(self, scores: Floats) -> Floats:
        """With each site's intercept corrected, since no choice of settings can know a new site's."""
        for _ in range(3):
            residuals, weights = self.outcome.gradients(scores)
            steps = np.bincount(self.sites, residuals) / (np.bincount(self.sites, weights) + 4)
            scores = scores + np.clip(steps, -2, 2)[self.sites]
        return scores

    def losses(self, scores: Floats) -> Floats:
        return self.outcome.nats(self.levelled(scores))

    def folds(self, seed: int) -> tuple[list[Split], list[Split]]:
        """Of sites, unless they are too few or too uneven, and of patients."""
        groups = Groups(self.patients, self.sites, self.outcome.classes)
        of_patients = groups.patient_folds(_FOLDS if len(self) > _SMALL else _FOLDS_IF_SMALL, seed)
        for n_folds in range(_FOLDS, 1, -1):
            of_sites = groups.site_folds(n_folds)
            if all(map(self._can_validate, of_sites)):
                return of_sites, of_patients
        return [], of_patients

    def _can_validate(self, fold: Split) -> bool:
        n_scarce = min(self.outcome.take(rows).n_scarce for rows in (fold.train, fold.test))
        return bool(n_scarce >= _LEAST_TO_VALIDATE and fold.train.mean() >= _LEAST_SHARE_TO_TRAIN)
