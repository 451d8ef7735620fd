"""How well a model tells the patients of one site apart: AUROC, or R² once the site's own level is allowed for.

A figure over all sites together would also reward a model for merely knowing which site has the sicker patients.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.measuring.groups import Group, in_a_total, mean_over
from ispec_tasks.stats import (
    Estimate,
    Floats,
    Interval,
    Measured,
    Metric,
    Undefined,
    difference,
    explained_share,
    measure_auroc,
)


def skill_within(groups: Sequence[Group], predictions: Floats, *, untold: bool = False) -> Interval | Undefined:
    """The mean over the groups. One that stays `untold` also counts those that a total would give away."""
    if groups[0].cohort.kind.skill is Metric.AUROC:
        counted = groups if untold else in_a_total(groups)
        return mean_over(counted, [_auroc(group, predictions) for group in counted])
    return _joined(groups).interval(_r_squared(groups, predictions))


def gain_in_skill(groups: Sequence[Group], new: Floats, old: Floats, *, untold: bool = False) -> Interval | Undefined:
    """Paired: both models are measured on the same patients, so most of the noise cancels."""
    if groups[0].cohort.kind.skill is Metric.AUROC:
        counted = groups if untold else in_a_total(groups)
        return mean_over(counted, [difference(_auroc(group, new), _auroc(group, old)) for group in counted])
    return _joined(groups).interval(difference(_r_squared(groups, new), _r_squared(groups, old)))


def _auroc(group: Group, predictions: Floats) -> Measured:
    if not group.n_scarce:
        return Undefined("only one class of the outcome")
    return measure_auroc(group.outcomes, predictions[group.rows], group.weights)


def _joined(groups: Sequence[Group]) -> Group:
    return Group("", groups[0].cohort, np.concatenate([group.rows for group in groups]))


def _r_squared(groups: Sequence[Group], predictions: Floats) -> Estimate | Undefined:
    cohort: Cohort = groups[0].cohort
    if not _joined(groups).may_be_shown:
        return Undefined("too few patients")

    def centred(values: Floats) -> Floats:
        return np.concatenate([values[own.rows] - values[own.rows].mean() for own in groups if len(own.rows)])

    return explained_share(centred(cohort.outcomes - predictions), centred(cohort.outcomes))
