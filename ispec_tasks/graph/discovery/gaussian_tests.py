"""The paper's degenerate Gaussian test [Andrews 2019], and a site-aware form of it.

A category becomes indicators, and everything is then treated as Gaussian. The paper's test compares means
only, so it cannot see the paper's own simulated shift. The site-aware form also compares slopes and
variances between sites, and sees an association whose sign differs from site to site.

Every p-value is on the log scale, so that overwhelming evidence can still be ranked.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ispec_tasks.graph.discovery.moments import DEGENERATE, Moments, kernel
from ispec_tasks.stats import Floats, Integers, Mask

BEYOND_CHANCE = math.log(1e-6)  # chance almost never gives this, even when every edge is tried

_UNDERFLOW = 1e-290  # near the smallest float, where the tail's leading term takes over
_MIN_EXPECTED_COUNT = 5  # below this, one site's cell for two rare levels is far from chi-square
_CELLS_PER_BATCH = 200_000  # which then stay in the processor's cache


def gaussian_test(moments: Moments, x: Integers, y: Integers, given: Integers, *, site_aware: bool) -> Floats:
    """A log p-value for each row of `given`. Variables are positions, and the site can only be `x`.

    Conditioning on the site's indicators is the same as using the covariance within sites, so hundreds of
    sites cost no more than two.
    """
    site = list(moments.columns).index(moments.site) if moments.site is not None else None
    swap = (moments.widths[x] < moments.widths[y]) & (x != site)  # a single last column is the quick case
    questions = np.column_stack([given, np.where(swap, y, x), np.where(swap, x, y)])
    against_site = _site_differs if site_aware else _level_differs
    between = _linked_in_strata if site_aware else _linked

    answers = np.zeros(len(x))
    for rows, columns, x_width, y_width in _batches(moments, questions):
        if x_width and y_width:
            answers[rows] = between(moments, columns, x_width, y_width)
        elif y_width:
            answers[rows] = against_site(moments, columns, y_width)
    return answers


def _batches(moments: Moments, questions: Integers) -> Iterator[tuple[Integers, Integers, int, int]]:
    """Questions whose matrices have one shape: their rows, their columns, and the widths of x and y."""
    starts = (np.cumsum(moments.widths) - moments.widths).take(questions)
    widths = moments.widths.take(questions)
    base = moments.widths.max() + 1
    shapes = (np.einsum("ij->i", widths) * base + widths[:, -2]) * base + widths[:, -1]
    for shape in np.unique(shapes):
        alike = np.flatnonzero(shapes == shape)
        size = widths[alike[0]].sum()
        (x_width, y_width) = widths[alike[0], -2:]
        per_batch = max(1, _CELLS_PER_BATCH // (size * size * len(moments.strata) + 1))
        for first in range(0, len(alike), per_batch):
            rows = alike[first : first + per_batch]
            columns = starts.take(rows, axis=0).ravel()
            lengths = widths.take(rows, axis=0).ravel()
            if (lengths != 1).any():
                offsets = columns + lengths - np.cumsum(lengths)
                columns = np.repeat(offsets, lengths) + np.arange(lengths.sum())
            yield rows, columns.reshape(len(rows), size), x_width, y_width


def _linked(moments: Moments, columns: Integers, x_width: int, y_width: int) -> Floats:
    """n (ln|S_XZ| + ln|S_YZ| - ln|S_Z| - ln|S_XYZ|), chi-square on d_X d_Y degrees of freedom."""
    correlations, usable = _partial_correlations(moments.within, columns, x_width, y_width)
    unexplained = np.linalg.det(np.eye(y_width) - correlations @ correlations.swapaxes(-1, -2))
    statistic = -moments.n_rows * np.log(np.maximum(unexplained, 1e-300))
    return log_chi_square_tail(statistic, usable.sum(axis=(-2, -1)))


def _linked_in_strata(moments: Moments, columns: Integers, x_width: int, y_width: int) -> Floats:
    """Each stratum's partial correlations: once added up with their signs, and once without."""
    correlations, usable = _partial_correlations(moments.strata, columns, x_width, y_width)
    n_given = columns.shape[1] - x_width - y_width
    rows = np.maximum(moments.stratum_freedom - n_given, 0)[:, None, None, None] * usable
    pooled_rows = rows.sum(axis=0)
    common_squares = (rows * correlations).sum(axis=0) ** 2 / np.maximum(pooled_rows, 1)
    common = log_chi_square_tail(common_squares.sum(axis=(1, 2)), (pooled_rows > 0).sum(axis=(1, 2)))
    if len(rows) == 1:
        return common

    rarity = moments.rarity[:, columns[:, n_given:]]
    expected = rows * rarity[..., x_width:, None] * rarity[..., None, :x_width]
    dense = expected >= _MIN_EXPECTED_COUNT
    cells = dense.sum(axis=(0, 2, 3))
    separate = log_chi_square_tail((rows * correlations**2 * dense).sum(axis=(0, 2, 3)), cells)
    return smallest_of([common, separate], 1 + (cells > 0))


def _level_differs(moments: Moments, columns: Integers, width: int) -> Floats:
    total = _residual_variances(moments.total, columns, width)
    within = _residual_variances(moments.within, columns, width)
    varies = total > DEGENERATE
    statistic = moments.n_rows * (np.log(total / within) * varies).sum(axis=-1)
    return log_chi_square_tail(statistic, (moments.n_sites - 1) * varies.sum(axis=-1))


def _site_differs(moments: Moments, columns: Integers, width: int) -> Floats:
    """Level, slopes and spread, each as a Gaussian likelihood ratio."""
    level = _level_differs(moments, columns, width)
    freedom = moments.stratum_freedom
    if len(freedom) == 1:
        return level
    n_given = columns.shape[1] - width
    shared = _residual_variances(moments.within, columns, width) * moments.n_rows / freedom.sum()
    by_stratum = _residual_variances(moments.strata, columns, width)
    average = np.tensordot(freedom / freedom.sum(), by_stratum, axes=1)
    varies = shared > DEGENERATE

    slope_ratio = freedom.sum() * (np.log(shared / average) * varies).sum(axis=-1)
    slopes = log_chi_square_tail(slope_ratio, (len(freedom) - 1) * n_given * varies.sum(axis=-1))
    has_spread = ~moments.is_indicator[columns[:, -1]] & varies[:, -1]
    spread_ratio = freedom @ np.log(average[:, -1] / by_stratum[:, :, -1])
    spread = log_chi_square_tail(spread_ratio, (len(freedom) - 1) * has_spread)
    return smallest_of([level, slopes, spread], 1 + (n_given > 0) + has_spread)


def _residual_variances(covariances: Floats, columns: Integers, width: int) -> Floats:
    """The variance of each of the last columns, given all columns before it."""
    return np.diagonal(_cholesky_corners(covariances, columns, width), axis1=-2, axis2=-1) ** 2


def _partial_correlations(covariances: Floats, columns: Integers, x_width: int, y_width: int) -> tuple[Floats, Mask]:
    """Correlations between whitened residuals of y and of x, and which of them are defined."""
    corners = _cholesky_corners(covariances, columns, x_width + y_width)
    x_spread = np.diagonal(corners, axis1=-2, axis2=-1)[..., :x_width]
    y_rows = corners[..., x_width:, :]
    if y_width == 1:  # the usual case, which needs no factorisation
        y_spread = np.sqrt(np.einsum("...i,...i", y_rows, y_rows))
        correlations = y_rows[..., :x_width] / y_spread[..., None]
    else:
        whitener = np.linalg.cholesky(y_rows @ y_rows.swapaxes(-1, -2))
        y_spread = np.diagonal(whitener, axis1=-2, axis2=-1)
        correlations = np.linalg.solve(whitener, y_rows[..., :x_width])
    usable = (y_spread**2 > DEGENERATE)[..., :, None] & (x_spread**2 > DEGENERATE)[..., None, :]
    return correlations * usable, usable


def _cholesky_corners(covariances: Floats, columns: Integers, corner: int) -> Floats:
    """Each row of `columns` picks a submatrix from each covariance. This gives the end of its Cholesky factor.

    That corner describes the last columns given all before them, which is what a test of independence needs.
    """
    size = covariances.shape[-1]
    stacked = covariances.shape[:-2]
    if kernel is not None:
        corners: Floats = kernel.cholesky_corners(covariances.reshape(-1, size, size), columns, corner)
        return corners.reshape(*stacked, len(columns), corner, corner)
    cells = columns[:, :, None] * size + columns[:, None, :]
    start = columns.shape[1] - corner
    return np.linalg.cholesky(covariances.reshape(*stacked, -1).take(cells, axis=-1))[..., start:, start:]


def log_chi_square_tail(statistic: ArrayLike, freedom: ArrayLike) -> Floats:
    """With no degrees of freedom there was nothing to test, and p is 1."""
    half = np.maximum(np.asarray(statistic, dtype=float), 1e-300) / 2
    if (np.asarray(freedom) == 1).all():  # the usual case, whose own formula is several times quicker
        return np.asarray(np.log(special.erfcx(np.sqrt(half))) - half)
    shape = np.maximum(np.asarray(freedom, dtype=float), 1e-9) / 2
    tail = special.gammaincc(shape, half)
    log_tail = np.log(np.maximum(tail, _UNDERFLOW))
    if not (tail > _UNDERFLOW).all():
        leading_term = (shape - 1) * np.log(half) - half - special.gammaln(shape)
        log_tail = np.where(tail > _UNDERFLOW, log_tail, leading_term)
    return np.where(np.asarray(freedom) > 0, log_tail, 0.0)


def smallest_of(log_p: ArrayLike, n_tests: ArrayLike) -> Floats:
    """Šidák's correction of the smallest of several p-values, which lie along the first axis."""
    smallest = np.min(log_p, axis=0)
    moderate = np.exp(np.clip(smallest, -30, -1e-15))
    corrected = np.log(-np.expm1(np.multiply(n_tests, np.log1p(-moderate))))
    return np.asarray(np.where(smallest < -30, smallest + np.log(n_tests), corrected))
