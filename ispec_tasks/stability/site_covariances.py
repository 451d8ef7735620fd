"""Each site's covariances, and how far a regression differs between them.

Each site's own means are taken out first, which allows for its case mix and for the outcome's level there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ispec_tasks.graph.discovery import group_sites
from ispec_tasks.stats import Floats, Mask, Strata

_ROWS_PER_COLUMN = 5  # a site with fewer has no covariance of its own, and is pooled
_BORROWED_ROWS = 10  # each site also gets this many rows' worth of the pooled covariance
_LEAST_VARIANCE, _LEAST_SHARE = 1e-3, 0.05  # in any direction: of the pooled covariance, and of that at one site


@dataclass(frozen=True)
class Misfit:
    """How far a regression differs between the sites. By chance alone the chi-square is about its freedom."""

    chi_square: float
    freedom: int

    @property
    def ratio(self) -> float:
        return self.chi_square / self.freedom if self.freedom else 0.0

    def beyond(self, ratio: float) -> float:
        return self.chi_square - ratio * self.freedom


@dataclass(frozen=True, repr=False)
class SiteCovariances:
    matrices: Floats  # sites by columns by columns, of standard columns
    n_rows: Floats

    @classmethod
    def of(cls, columns: Floats, strata: Strata) -> SiteCovariances:
        """A missing value is NaN. It counts as the pooled covariance, so that it is never taken for a shift."""
        is_known, values, weights = 1.0 - np.isnan(columns), np.nan_to_num(columns), strata.weights
        means = strata.sums(values, weights) / np.maximum(strata.sums(is_known, weights), 1e-12)
        is_known *= np.sqrt(weights / weights.mean())[:, None]
        centred = (values - means[strata.sites]) * is_known

        members = site_groups(strata, columns.shape[1])
        products = np.array([centred[rows].T @ centred[rows] for rows in members])
        pairs = np.array([is_known[rows].T @ is_known[rows] for rows in members])
        totals = np.array([weights[rows].sum() for rows in members]) / weights.mean() + _BORROWED_ROWS

        pooled = _at_least(products.sum(axis=0) / np.maximum(pairs.sum(axis=0), 1), _LEAST_VARIANCE)
        by_site = pooled + (products - pairs * pooled) / totals[:, None, None]
        root = np.linalg.cholesky(pooled)
        whitening = np.linalg.inv(root)
        by_site = root @ _at_least(whitening @ by_site @ whitening.T, _LEAST_SHARE) @ root.T
        return cls(by_site, np.array([weights[rows].sum() ** 2 / (weights[rows] ** 2).sum() for rows in members]))

    @cached_property
    def pooled(self) -> Floats:
        return np.asarray(np.average(self.matrices, axis=0, weights=self.n_rows))

    def misfit(self, column: int, regressors: Floats, kurtosis: float) -> Misfit:
        """Of the slopes and the spread in this column's regression. Each row of `regressors` is a sum of columns."""
        slopes, (variances, _) = self.misfit_of_slopes(column, regressors), self._unexplained(column, regressors)
        of_spread = self.n_rows @ np.log(np.average(variances, weights=self.n_rows) / variances)
        of_spread *= min(1.0, 2 / max(kurtosis - 1, 1e-9))  # long tails make a spread noisy
        return Misfit(slopes.chi_square + float(of_spread), slopes.freedom + len(self.n_rows) - 1)

    def misfit_of_slopes(self, column: int, regressors: Floats) -> Misfit:
        with_shared, with_own = self._unexplained(column, regressors)
        return Misfit(float(self.n_rows @ np.log(with_shared / with_own)), (len(self.n_rows) - 1) * len(regressors))

    def _unexplained(self, column: int, regressors: Floats) -> tuple[Floats, Floats]:
        """Each site's residual variance, with slopes that all share and with its own."""
        grams, crossed = regressors @ self.matrices @ regressors.T, self.matrices[:, column] @ regressors.T
        variances = self.matrices[:, column, column]
        shared = np.linalg.solve(np.tensordot(self.n_rows, grams, 1), self.n_rows @ crossed)
        by_site = np.linalg.solve(grams, crossed[..., None])[..., 0]
        return variances - 2 * crossed @ shared + grams @ shared @ shared, variances - (by_site * crossed).sum(axis=1)


def site_groups(strata: Strata, n_columns: int) -> list[Mask]:
    """The rows of each site, or of each pool of small ones."""
    sizes, groups = np.bincount(strata.sites), strata.sites
    if sizes[sizes > 0].min() < _ROWS_PER_COLUMN * n_columns:
        groups = group_sites(sizes)[strata.sites]
    return [groups == group for group in np.unique(groups)]


def _at_least(matrices: Floats, least: float) -> Floats:
    """Covariances of pairs that have different missing values need not fit together."""
    amounts, axes = np.linalg.eigh(matrices)
    return np.asarray((axes * np.maximum(amounts, least)[..., None, :]) @ np.swapaxes(axes, -1, -2))
