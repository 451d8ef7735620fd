"""Each site's level of the outcome, shrunk towards that of a typical site: a random-effects meta-analysis.

A *level* is a calibration intercept: what must be added to a model's scores for them to be right on average there.

    measured level ~ Normal(true level, its variance)        true level ~ Normal(typical level, τ²)

A handful of sites leave τ very uncertain, and its usual estimate is then often 0. So every figure here is averaged
over τ, under a half-Cauchy prior [Gelman 2006].
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ispec_tasks.stats.arrays import Floats, Integers
from ispec_tasks.stats.outcomes import Outcome

Z_90 = 1.644854  # nine in ten of a Gaussian lie within so many standard deviations
_TAUS = np.geomspace(0.002, 5, 120)[:, None]  # in log-odds, or in standard deviations of a continuous outcome
_USUAL_TAU = 0.25  # the prior's median
_MOST_STEPS, _SETTLED = 12, 1e-3


class PooledLevels(NamedTuple):
    typical: float
    levels: Floats  # each site's, shrunk
    spread: float  # of a new site's level: the standard deviation of a Gaussian with the same 90% range


def pool_levels(values: Floats, variances: Floats, unit: float = 1.0) -> PooledLevels:
    """From two sites or more, each with its measured level and the variance of that. `unit` is 1 for log-odds.

    >>> pooled = pool_levels(np.array([-0.5, 0.0, 0.5, 2.0]), np.array([0.01, 0.01, 0.01, 4.0]))
    >>> pooled.levels.round(1).tolist()
    [-0.5, 0.0, 0.5, 0.2]
    """
    between = (unit * _TAUS) ** 2
    precisions = 1 / (variances + between)  # values of τ by sites
    totals = precisions.sum(axis=1, keepdims=True)
    means = (precisions * values).sum(axis=1, keepdims=True) / totals
    log_likelihood = (np.log(precisions) - precisions * (values - means) ** 2).sum(axis=1, keepdims=True) / 2
    log_prior = np.log(_TAUS / (1 + (_TAUS / _USUAL_TAU) ** 2))  # of log τ, in which the grid is even
    posterior = special.softmax(log_likelihood - np.log(totals) / 2 + log_prior)[:, 0]

    typical = float(posterior @ means[:, 0])
    levels = posterior @ (means + between * precisions * (values - means))
    deviations = np.sqrt(between + 1 / totals + (means - typical) ** 2)[:, 0] / unit
    margin = optimize.brentq(lambda x: posterior @ special.ndtr(x / deviations) - 0.95, 0, 2 * deviations.max())
    return PooledLevels(typical, levels, unit * float(margin) / Z_90)


def measure_levels(outcome: Outcome, scores: Floats, sites: Integers, patients: Integers) -> tuple[Floats, Floats]:
    """Each site's level and its variance. `sites` are numbered from 0, with no number skipped.

    The best fit to a site with no events is infinite. So each value is one step of Newton's method from the site's
    shrunken level, as in penalised quasi-likelihood [Breslow 1993].
    """
    unit = outcome.kind.unit(outcome.values)
    levels = np.zeros(sites.max() + 1)
    for _ in range(_MOST_STEPS):
        residuals, curvatures = outcome.gradients(scores + levels[sites])
        information = np.bincount(sites, curvatures)
        values = levels + np.bincount(sites, residuals) / information
        # A continuous outcome's variance, or 1. It is larger where a patient has several rows.
        dispersion = (np.bincount(patients, residuals) ** 2).sum() / (outcome.weights @ curvatures)
        variances = dispersion * np.bincount(sites, outcome.weights * curvatures) / information**2
        steps = (pool_levels(values, variances, unit).levels - levels) / unit
        if np.abs(steps).max() < _SETTLED:
            break
        levels += unit * steps.clip(-1, 1)
    return values, variances
