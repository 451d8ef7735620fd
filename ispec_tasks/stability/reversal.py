"""Reverse the habits by weights. This needs no graph, and no difference between the sites.

    V --> outcome --> M

If 80% of those who die get a drug and 20% of the rest, a treated patient who died counts 20/80 times, and a treated
survivor 80/20 times.

A row counts p(M | V, the other outcome) / p(M | V, its own outcome) times, where M are the habits and V the columns
that they do not reach. In the weighted rows each outcome has the other's habits, and whatever follows from them.
For a continuous outcome, the other one lies as far on the other side of what V predicts.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np
from scipy import special

from ispec_tasks.cohort.encoding import EncodedCohort
from ispec_tasks.common.regression import Floats
from ispec_tasks.discovery.independence.moments import group_sites
from ispec_tasks.estimation.factors import fit_plain_factor

__all__ = ["reversing_weights"]

# A full reversal of a strong habit leaves a handful of rows, so it goes only as far as leaves this share.
_LEAST_EFFECTIVE_SHARE = 0.1
# If p(M | V, outcome) has the wrong form, the weights also change how well V predicts the outcome, which they must not.
_TOLERATED_DRIFT = 0.05
_STRENGTHS = (*0.8 ** np.arange(20), 0.0)  # weaker and weaker, until the weights can be trusted


def reversing_weights(data: EncodedCohort, target: str, habits: Collection[str], unmoved: Collection[str]) -> Floats:
    """They add up to 1. A binary outcome keeps its rate."""
    outcome = data.columns[target]
    kind = data.variables[target].kind
    prior = fit_plain_factor(data, target, sorted(unmoved))
    other = 1 - outcome if kind.has_classes else 2 * prior.mean(data.columns) - outcome
    surprise = -prior.log_density(data.columns)
    log_density = _fit_habits(data, target, habits, unmoved)
    own = log_density(outcome)
    groups = [rows for rows in kind.rows_by_class(outcome) if rows.any()]
    weights = np.empty(data.n_rows)
    for strength in _STRENGTHS:
        log_weights = log_density(outcome + strength * (other - outcome)) - own
        for rows in groups:
            weights[rows] = rows.mean() * special.softmax(log_weights[rows])
        has_rows = 1 / (weights @ weights) >= _LEAST_EFFECTIVE_SHARE * data.n_rows
        if has_rows and abs(weights @ surprise - surprise.mean()) <= _TOLERATED_DRIFT * surprise.mean():
            break
    return weights


def _fit_habits(
    data: EncodedCohort, target: str, habits: Collection[str], unmoved: Collection[str]
) -> Callable[[Floats], Floats]:
    """log p(M | V, outcome) as a function of the outcomes. Each stratum of sites has its own."""
    strata = group_sites(np.bincount(data.site_codes))[data.site_codes]
    parts = []
    for rows in (strata == stratum for stratum in np.unique(strata)):
        own, given = data.take(rows), [target, *sorted(unmoved)]
        for habit in sorted(habits):
            parts.append((rows, own.columns, fit_plain_factor(own, habit, given)))
            given = [*given, habit]

    def log_density(outcomes: Floats) -> Floats:
        total = np.zeros(data.n_rows)
        for rows, columns, factor in parts:
            total[rows] += factor.log_density({**columns, target: outcomes[rows]})
        return total

    return log_density
