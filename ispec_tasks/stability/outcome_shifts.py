"""Does the outcome's regression on some columns differ between sites in the way that a habit does?

    habit --> outcome        The regression with the habit in it is the same at every site.
    habit <-- outcome        Its slope on the habit differs, as the sites' habits do.

These are score tests of site × direction in a regression with an intercept for each site. A statistic
less its degrees of freedom is also the deviance that the differences cost.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.cohort.encoding import two_values_of
from ispec_tasks.common.regression import Floats, fit_linear, fit_logistic
from ispec_tasks.outcomes import BINARY, CONTINUOUS, OutcomeKind
from ispec_tasks.stability.site_moments import BySite, Cells, SiteMoments

__all__ = ["MARGIN", "SIGNIFICANT", "Difference", "OutcomeFit", "difference_in", "fit_outcome"]

SIGNIFICANT = 1e-3  # each run asks several such questions, and acts on the answers unseen
MARGIN = 1.64  # standard errors, for a one-sided 95% bound

_MOST_WITH_SQUARES = 60  # columns; squares keep a bend from passing for a difference, but double the width
_RIDGE = 1.0  # keeps the fit finite where the columns separate the outcome
_SITE_RIDGE = 0.1  # likewise at a site with one outcome
_TURNS = 3  # a fourth changes a statistic by well under 1
_LEAST_INFORMATION = 2.0  # in a direction at a site; with less, the score is far from Gaussian


@dataclass(frozen=True)
class Difference:
    """A chi-square statistic for a difference between sites."""

    statistic: float = 0.0
    freedom: int = 0

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.freedom, self.statistic)) if self.freedom > 0 else 1.0

    @property
    def excess(self) -> float:
        """What chance does not explain."""
        return max(self.statistic - self.freedom, 0.0)

    @property
    def excess_at_most(self) -> float:
        return self.excess + self._margin + MARGIN**2

    @property
    def excess_at_least(self) -> float:
        return max(self.excess - 2 * self._margin, 0.0)  # twice, because others divide by it

    @property
    def _margin(self) -> float:
        return MARGIN * math.sqrt(2 * self.freedom + 4 * self.excess)

    def __sub__(self, smaller: Difference) -> Difference:
        return Difference(max(self.statistic - smaller.statistic, 0.0), max(self.freedom - smaller.freedom, 0))


def difference_in(statistic: BySite, variances: Floats) -> Difference:
    """Of contrasts or levels whose columns have these variances within sites."""
    squares = statistic.precisions @ (statistic.values - statistic.mean) ** 2
    freedom = max(len(statistic.precisions) - 1, 0) * len(variances)
    return Difference(float((squares / np.maximum(variances, 1e-9)).sum()), freedom)


@dataclass(frozen=True, repr=False)
class OutcomeFit:
    moments: SiteMoments
    kind: OutcomeKind
    score: Floats  # the linear predictor, without the sites' intercepts
    residuals: Floats
    weights: Floats  # each residual's variance
    intercepts: BySite
    explained: float  # the fall in deviance from the sites' intercepts alone
    information_left: float  # the share of the outcome's variance that the inputs leave

    def slopes_differ(self, directions: Floats) -> Difference:
        """Whether the sites' slopes along these columns differ."""
        cells, centred = self.moments.cells, self._centred(directions)
        centred /= np.maximum(centred.std(axis=0), 1e-9) * np.sqrt(max(self.weights.mean(), 1.0))
        scores = cells.site_sums(centred * self.residuals[:, None])
        information = cells.site_products(centred, self.weights)
        return _chi_square(scores, information) - _chi_square(scores.sum(axis=0), information.sum(axis=0))

    def score_along(self, direction: Floats) -> tuple[float, float]:
        """The score for adding one column, and its variance."""
        centred = self._centred(direction[:, None])[:, 0]
        return float(centred @ self.residuals), max(float(centred**2 @ self.weights), 1e-12)

    def _centred(self, directions: Floats) -> Floats:
        cells = self.moments.cells
        means = cells.site_sums(directions * self.weights[:, None]) / cells.site_sums(self.weights[:, None])
        return np.asarray(directions - means[cells.sites])


def _chi_square(scores: Floats, information: Floats) -> Difference:
    amounts, axes = np.linalg.eigh(information)
    along = np.einsum("...ij,...i->...j", axes, scores)
    is_usable = amounts >= _LEAST_INFORMATION
    return Difference(float((along[is_usable] ** 2 / amounts[is_usable]).sum()), int(is_usable.sum()))


def fit_outcome(
    moments: SiteMoments, inputs: Collection[str], *, kind: OutcomeKind, varying: Floats | None = None
) -> OutcomeFit:
    """Each site has its own intercept, and its own slopes on the `varying` columns.

    The shared and the sites' own coefficients take turns, since hundreds of sites would make one fit too wide.
    """
    columns = moments.scores[:, moments.columns_of(inputs)]
    if columns.shape[1] <= _MOST_WITH_SQUARES:
        bendable = [two_values_of(column) is None for column in columns.T]
        columns = np.column_stack([columns, columns[:, bendable] ** 2])
    ones = np.ones((moments.n_rows, 1))
    shared, local = np.hstack([ones, columns]), ones if varying is None else np.hstack([ones, varying])
    return _fit_binary(moments, shared, local) if kind.has_classes else _fit_continuous(moments, shared, local)


def _step_by_site(cells: Cells, local: Floats, own: Floats, residuals: Floats, weights: Floats) -> Floats:
    """Newton's step for every site's own coefficients, under a light ridge."""
    gradient = cells.site_sums(local * residuals[:, None]) - _SITE_RIDGE * own
    information = cells.site_products(local, weights) + _SITE_RIDGE * np.eye(local.shape[1])
    return np.asarray(np.linalg.solve(information, gradient[..., None])[..., 0])


def _fit_continuous(moments: SiteMoments, shared: Floats, local: Floats) -> OutcomeFit:
    cells = moments.cells
    own, offset = np.zeros((len(cells.rows), local.shape[1])), np.zeros(moments.n_rows)
    within = cells.centred(shared)
    for _ in range(_TURNS):
        score = shared @ fit_linear(within, cells.outcome - offset)
        own += _step_by_site(cells, local, own, cells.outcome - score - offset, np.ones(moments.n_rows))
        offset = (local * own[cells.sites]).sum(axis=1)
    residuals = cells.outcome - score - offset
    variance = max(float(residuals.var()), 1e-9)
    # Each site's own noise, drawn towards the common one so that a tiny site has some.
    noise = (np.bincount(cells.sites, residuals**2) + 10 * variance) / (cells.rows + 10)
    explained = moments.n_rows * math.log(max(float(cells.centred(cells.outcome[:, None]).var()), 1e-9) / variance)
    intercepts, weights = BySite(own[:, :1], cells.rows / variance), noise[cells.sites] / variance**2
    return OutcomeFit(moments, CONTINUOUS, score, residuals / variance, weights, intercepts, explained, variance)


def _fit_binary(moments: SiteMoments, shared: Floats, local: Floats) -> OutcomeFit:
    cells = moments.cells
    events = (cells.outcome > 0).astype(np.intp)
    own, offset = np.zeros((len(cells.rows), local.shape[1])), np.zeros(moments.n_rows)
    start = None
    for _ in range(_TURNS):
        fit = fit_logistic(shared, events, ridge=_RIDGE, start=start, offset=offset, tolerance=0.01)
        start, score = fit.coefficients, shared @ fit.coefficients[:, 0]
        for _ in range(2):
            risks = special.expit(score + offset)
            step = _step_by_site(cells, local, own, events - risks, risks * (1 - risks))
            own += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)  # a longer one may overshoot
            offset = (local * own[cells.sites]).sum(axis=1)
    risks = special.expit(score + offset)
    weights = np.maximum(risks * (1 - risks), 1e-9)
    rates = (np.bincount(cells.sites, events) / cells.rows)[cells.sites]
    explained = 2 * (fit.log_likelihood + float((special.entr(rates) + special.entr(1 - rates)).sum()))
    intercepts = BySite(own[:, :1], cells.site_sums(weights[:, None])[:, 0])
    left = float(weights.mean() / max(events.var(), 1e-12))
    return OutcomeFit(moments, BINARY, score, events - risks, weights, intercepts, explained, left)
