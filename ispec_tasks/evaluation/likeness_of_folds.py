"""Do the figures from the sites left out describe the saved model? Each fold chose a model of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import spearmanr

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.measuring.discrimination import gain_in_skill, skill_within
from ispec_tasks.evaluation.measuring.groups import sites_of
from ispec_tasks.stats import Answer, Floats, Interval, below

_ALIKE = 0.8  # Spearman's correlation; one method on two samples of a few thousand patients gives about 0.95
_FLATTERY = 0.01  # in AUROC or R²; the saved choice has fewer rows here, but has seen every site


@dataclass(frozen=True)
class Unlike:
    sites: tuple[str, ...]  # whose fold ranks patients otherwise than the saved choice does
    own_skill: Interval  # of the saved choice, on held-out patients
    flatters: bool  # the folds' models are shown to be better than it


def compare_with_folds(test: Cohort, saved: Floats, of_folds: Floats) -> Unlike | None:
    """Both predict the `test` rows, which neither was fitted on. None if they are alike."""
    sites = [own for own in sites_of(test) if len(own.rows) and not np.isnan((saved + of_folds)[own.rows]).any()]
    if not sites or not isinstance(own_skill := skill_within(sites, saved), Interval):
        return None

    def are_alike(first: Floats, second: Floats) -> bool:
        if not (np.ptp(first) and np.ptp(second)):
            return bool(np.ptp(first) == np.ptp(second))
        return bool(spearmanr(first, second).statistic >= _ALIKE)

    unlike = tuple(
        own.name for own in sites if own.can_be_judged and not are_alike(saved[own.rows], of_folds[own.rows])
    )
    flatters = below(gain_in_skill(sites, saved, of_folds), -_FLATTERY) is Answer.PASS
    return Unlike(unlike, own_skill, flatters) if unlike or flatters else None
