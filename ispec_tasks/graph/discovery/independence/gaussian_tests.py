"""The paper's degenerate Gaussian test [Andrews 2019], and a site-aware form of it.

A category becomes indicators, and everything is then treated as Gaussian. The paper's test compares means
only, so it cannot see the paper's own simulated shift. The site-aware form also compares slopes and
variances between sites, and sees an association whose sign differs from site to site.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph.discovery.independence.interface import IndependenceTest
from ispec_tasks.graph.discovery.independence.moments import DEGENERATE, Moments, cholesky_corners
from ispec_tasks.graph.discovery.independence.p_values import log_chi_square_tail, smallest_of
from ispec_tasks.graph.discovery.independence.pair_confirmation import PairConfirmation
from ispec_tasks.graph.discovery.independence.site_confirmation import SiteConfirmation
from ispec_tasks.stats import Floats, Integers, Mask

_MIN_EXPECTED_COUNT = 5  # below this, one site's cell for two rare levels is far from chi-square


class DegenerateGaussianTest(IndependenceTest):
    """n (ln|S_XZ| + ln|S_YZ| - ln|S_Z| - ln|S_XYZ|), chi-square on d_X d_Y degrees of freedom.

    Conditioning on the site's indicators is the same as using the covariance within sites, so hundreds of
    sites cost no more than two.
    """

    def __init__(self, data: EncodedCohort, moments: Moments) -> None:
        super().__init__(moments.names, data.site)
        self.moments = moments

    def log_p_values(self, x: Integers, y: Integers, given: Integers) -> Floats:
        is_site = x == self.site
        if not is_site.any():
            return self._log_p_of_pairs(x, y, given)
        answers = np.zeros(len(x))
        about_site, others = np.flatnonzero(is_site), np.flatnonzero(~is_site)
        questions = np.column_stack([given[about_site], y[about_site]])
        for rows, columns, (width,) in self.moments.batches(questions, n_last=1):
            answers[about_site[rows]] = self._against_site(columns, width)
        answers[others] = self._log_p_of_pairs(x[others], y[others], given[others])
        return answers

    def _log_p_of_pairs(self, x: Integers, y: Integers, given: Integers) -> Floats:
        swap = self.moments.widths[x] < self.moments.widths[y]  # a single last column is the quick case
        if swap.any():
            x, y = np.where(swap, y, x), np.where(swap, x, y)
        answers = np.zeros(len(x))
        for rows, columns, (x_width, y_width) in self.moments.batches(np.column_stack([given, x, y]), n_last=2):
            answers[rows] = self._between(columns, x_width, y_width)
        return answers

    def _against_site(self, columns: Integers, width: int) -> Floats:
        total = _residual_variances(self.moments.total, columns, width)
        within = _residual_variances(self.moments.within, columns, width)
        varies = total > DEGENERATE
        statistic = self.moments.n_rows * (np.log(total / within) * varies).sum(axis=-1)
        return log_chi_square_tail(statistic, (self.moments.n_sites - 1) * varies.sum(axis=-1))

    def _between(self, columns: Integers, x_width: int, y_width: int) -> Floats:
        correlations, usable = _partial_correlations(self.moments.within, columns, x_width, y_width)
        if y_width == 1:
            unexplained = 1 - (correlations**2).sum(axis=(-2, -1))
        else:
            unexplained = np.linalg.det(np.eye(y_width) - correlations @ correlations.swapaxes(-1, -2))
        statistic = -self.moments.n_rows * np.log(np.maximum(unexplained, 1e-300))
        return log_chi_square_tail(statistic, usable.sum(axis=(-2, -1)))


class SiteAwareTest(DegenerateGaussianTest):
    """Edges are screened on the moments, and those that survive are confirmed on the rows."""

    def __init__(self, data: EncodedCohort, moments: Moments) -> None:
        super().__init__(data, moments)
        self._confirmation = SiteConfirmation(data, self.notes)
        self._pairs = PairConfirmation(data)
        is_continuous = [data.variables[name].n_classes == 0 for name in self.names]
        self._is_continuous = np.repeat(is_continuous, moments.widths)

    def confirm_site_edge(self, variable: int, given: Sequence[int]) -> float | None:
        return self._confirmation.log_p_value(self.names[variable], [self.names[other] for other in given])

    def confirm_pair(self, x: int, y: int, given: Sequence[int]) -> float | None:
        first, second = self.names[x], self.names[y]
        if self._pairs.looks_gaussian(first) and self._pairs.looks_gaussian(second):
            return None
        return self._pairs.log_p_value(first, second, [self.names[other] for other in given])

    def _against_site(self, columns: Integers, width: int) -> Floats:
        """Level, slopes and spread, each as a Gaussian likelihood ratio."""
        level = super()._against_site(columns, width)
        freedom = self.moments.stratum_freedom
        if len(freedom) == 1:
            return level
        n_given = columns.shape[1] - width
        shared = _residual_variances(self.moments.within, columns, width) * self.moments.n_rows / freedom.sum()
        own = _residual_variances(self.moments.strata, columns, width)
        average = np.tensordot(freedom / freedom.sum(), own, axes=1)
        varies = shared > DEGENERATE

        slope_ratio = freedom.sum() * (np.log(shared / average) * varies).sum(axis=-1)
        slopes = log_chi_square_tail(slope_ratio, (len(freedom) - 1) * n_given * varies.sum(axis=-1))
        has_spread = self._is_continuous[columns[:, -1]] & varies[:, -1]
        spread_ratio = freedom @ np.log(average[:, -1] / own[:, :, -1])
        spread = log_chi_square_tail(spread_ratio, (len(freedom) - 1) * has_spread)
        return smallest_of(np.array([level, slopes, spread]), 1 + (n_given > 0) + has_spread)

    def _between(self, columns: Integers, x_width: int, y_width: int) -> Floats:
        """Each stratum's own partial correlations: once added up with their signs, and once without."""
        correlations, usable = _partial_correlations(self.moments.strata, columns, x_width, y_width)
        n_given = columns.shape[1] - x_width - y_width
        rows = np.maximum(self.moments.stratum_freedom - n_given, 0)[:, None, None, None] * usable
        pooled_rows = rows.sum(axis=0)
        common_squares = (rows * correlations).sum(axis=0) ** 2 / np.maximum(pooled_rows, 1)
        common = log_chi_square_tail(common_squares.sum(axis=(1, 2)), (pooled_rows > 0).sum(axis=(1, 2)))
        if len(rows) == 1:
            return common

        rarity = self.moments.rarity[:, columns[:, n_given:]]
        expected = rows * rarity[..., x_width:, None] * rarity[..., None, :x_width]
        dense = expected >= _MIN_EXPECTED_COUNT
        cells = dense.sum(axis=(0, 2, 3))
        separate = log_chi_square_tail((rows * correlations**2 * dense).sum(axis=(0, 2, 3)), cells)
        return smallest_of(np.array([common, separate]), 1 + (cells > 0))


def _residual_variances(covariances: Floats, columns: Integers, width: int) -> Floats:
    """The variance of each of the last columns, given all columns before it."""
    return np.diagonal(cholesky_corners(covariances, columns, width), axis1=-2, axis2=-1) ** 2


def _partial_correlations(covariances: Floats, columns: Integers, x_width: int, y_width: int) -> tuple[Floats, Mask]:
    """Correlations between whitened residuals of y and of x, and which of them are defined.

    The columns run: given, x, y.
    """
    y_rows = cholesky_corners(covariances, columns, x_width + y_width)
    if x_width == y_width == 1:  # the usual case, and NumPy is slow to sum along short axes
        x_spread, shared, own = y_rows[..., :1, :1], y_rows[..., 1:, :1], y_rows[..., 1:, 1:]
        y_variance = shared**2 + own**2
        usable = (y_variance > DEGENERATE) & (x_spread**2 > DEGENERATE)
        return shared / np.sqrt(y_variance) * usable, usable
    x_varies = np.diagonal(y_rows, axis1=-2, axis2=-1)[..., :x_width] ** 2 > DEGENERATE
    y_rows = y_rows[..., x_width:, :]
    if y_width == 1:
        y_spread = np.sqrt((y_rows**2).sum(axis=-1))
        correlations = y_rows[..., :x_width] / y_spread[..., None]
    else:
        whitener = np.linalg.cholesky(y_rows @ y_rows.swapaxes(-1, -2))
        y_spread = np.diagonal(whitener, axis1=-2, axis2=-1)
        correlations = np.linalg.solve(whitener, y_rows[..., :x_width])
    usable = (y_spread**2 > DEGENERATE)[..., :, None] & x_varies[..., None, :]
    return correlations * usable, usable
