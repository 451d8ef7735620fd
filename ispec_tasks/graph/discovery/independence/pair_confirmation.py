"""A test of two variables given others that needs neither straight lines nor even noise, run on the rows.

The Gaussian test takes the noise to be the same for every patient. Two rare complications of one severe illness break
that: both vary only among the sickest, so they seem linked although the illness explains it all. Skewed laboratory
values, and sites that differ in spread, do the same.

Here each variable is regressed on curves in the others, and the two residuals are multiplied row by row. If the pair
is independent those products average zero, and their own spread says how far from zero chance can take them. This is
the generalised covariance measure [Shah 2020].
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph.discovery.independence.moments import group_sites
from ispec_tasks.graph.discovery.independence.p_values import log_chi_square_tail, smallest_of
from ispec_tasks.graph.discovery.independence.sampling import subsample
from ispec_tasks.stats import Floats, Integers, normal_scores, solve_normal_equations

_MAX_ROWS = 200_000  # as for site edges; an edge that so many cannot confirm is too weak to matter
_CELLS_KEPT = 10_000_000  # of curves, for the next pair
_MAX_CELLS = 64  # pairs of levels; with more, the products' covariance cannot be estimated
_ROWS_PER_TERM = 20  # a curve gets no more bends than the rows can pay for
_KNOTS = np.array([0.0, 1.0, -1.0, 1.8, -1.8, 0.5, -0.5, 2.4, -2.4])  # normal scores, the most useful first
_GAUSSIAN_SKEW, _GAUSSIAN_KURTOSIS = 0.15, 0.3  # how far from the Gaussian's, beyond chance


class PairConfirmation:
    """Its arrays have a row for each term and a column for each patient, so that a term is contiguous in memory."""

    def __init__(self, data: EncodedCohort) -> None:
        self._all_rows = data
        self._scores: dict[str, Floats] = {}
        self._is_gaussian: dict[str, bool] = {}
        self._curves: dict[tuple[str, int], Floats] = {}

    def looks_gaussian(self, name: str) -> bool:
        """Uneven noise and curves leave a skew or long tails. With neither, the Gaussian test can be trusted."""
        if name not in self._is_gaussian:
            self._is_gaussian[name] = self._data.variables[name].n_classes == 0 and self._has_gaussian_shape(name)
        return self._is_gaussian[name]

    def _has_gaussian_shape(self, name: str) -> bool:
        values = self._within_sites(self._data.columns[name][None])[0]
        squares, n_rows = values * values, len(values)
        variance, chance = float(values @ values) / n_rows or 1.0, np.sqrt(6 / n_rows)
        skew, kurtosis = squares @ values / n_rows / variance**1.5, squares @ squares / n_rows / variance**2
        return bool(abs(skew) < _GAUSSIAN_SKEW + 2 * chance and abs(kurtosis - 3) < _GAUSSIAN_KURTOSIS + 4 * chance)

    def log_p_value(self, x: str, y: str, given: Sequence[str]) -> float | None:
        first, second = self._columns_of(x), self._columns_of(y)
        if not 0 < len(first) * len(second) <= _MAX_CELLS:
            return None
        both = np.vstack([first, second])
        expected = self._expected(both, given)
        is_class = np.repeat([self._data.variables[n].n_classes > 0 for n in (x, y)], [len(first), len(second)])
        residuals = both - expected
        # A class's variance follows from its chance. That is steadier than the products where a class is rare.
        variances = np.where(is_class[:, None], np.maximum(expected * (1 - expected), 0), residuals**2)
        products, floors = (_outer(terms, len(first)) for terms in (residuals, variances))
        common = log_chi_square_tail(*_statistic(products, floors))
        if not self._strata.any():
            return float(common)
        by_stratum = [
            _statistic(products[self._strata == s], floors[self._strata == s]) for s in np.unique(self._strata)
        ]
        return float(smallest_of(np.array([common, log_chi_square_tail(*np.sum(by_stratum, axis=0))]), 2))

    @cached_property
    def _data(self) -> EncodedCohort:
        """Site after site, so that each one's rows are a slice."""
        sample = subsample(self._all_rows, _MAX_ROWS)
        return sample if sample.site is None else sample.take(np.argsort(sample.site_codes, kind="stable"))

    @cached_property
    def _site_sizes(self) -> Integers:
        sizes = np.bincount(self._data.site_codes)
        return np.asarray(sizes[sizes > 0])

    @cached_property
    def _strata(self) -> Integers:
        return group_sites(np.bincount(self._data.site_codes))[self._data.site_codes]

    def _columns_of(self, name: str) -> Floats:
        """Indicators, or normal scores. Any function of independent variables is independent too."""
        if name not in self._scores:
            data = self._data
            is_number = data.variables[name].n_classes == 0
            self._scores[name] = normal_scores(data.columns[name])[None] if is_number else data.design([name]).T[1:]
        return self._scores[name]

    def _expected(self, columns: Floats, given: Sequence[str]) -> Floats:
        """First a sum of curves. Then a curve in that sum, since causes may add up on another scale."""
        numbers = [name for name in given if self._data.variables[name].n_classes == 0]
        n_knots = min(len(_KNOTS), self._data.n_rows // (_ROWS_PER_TERM * (len(numbers) + len(columns))))
        centred = self._within_sites(columns)
        curves = [self._curves_of(name, min(n_knots, 5)) for name in given]
        if not len(terms := np.vstack([columns[:0], *curves])):
            return columns - centred
        gram, moments = terms @ terms.T, terms @ centred.T
        sums = columns - centred + solve_normal_equations(gram, moments).T @ terms
        if not n_knots:
            return sums
        shares = special.ndtr(_KNOTS[:n_knots])
        bends = self._within_sites(np.vstack([_bends(own, _quantiles(own, shares)) for own in (sums[0], sums[-1])]))
        crossed = terms @ bends.T
        gram = np.block([[gram, crossed], [crossed.T, bends @ bends.T]])
        slopes = solve_normal_equations(gram, np.vstack([moments, bends @ centred.T])).T
        return np.asarray(columns - centred + slopes[:, : len(terms)] @ terms + slopes[:, len(terms) :] @ bends)

    def _curves_of(self, name: str, n_knots: int) -> Floats:
        if (name, n_knots) in self._curves:
            return self._curves[name, n_knots]
        terms = [self._data.design([name]).T[1:]]
        if self._data.variables[name].n_classes == 0:
            scores = self._columns_of(name)
            terms += [scores, _bends(scores, _KNOTS[:n_knots])]
        curves = self._within_sites(np.vstack(terms))
        if sum(own.size for own in self._curves.values()) < _CELLS_KEPT:
            self._curves[name, n_knots] = curves
        return curves

    def _within_sites(self, terms: Floats) -> Floats:
        """Each row less its mean at the patient's site."""
        sizes = self._site_sizes
        means = np.add.reduceat(terms, np.cumsum(sizes) - sizes, axis=1) / sizes
        return np.asarray(terms - (means.repeat(sizes, axis=1) if len(sizes) > 1 else means))


def _bends(values: Floats, knots: Floats) -> Floats:
    bends = values - knots[:, None]
    return np.maximum(bends, 0, out=bends)


def _quantiles(values: Floats, shares: Floats) -> Floats:
    """As `np.quantile`, which is several times slower than a sort when it has many to find."""
    return np.asarray(np.interp(shares * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _outer(terms: Floats, width: int) -> Floats:
    """Each of the first `width` terms times each of the rest, with a row for each patient."""
    return (terms[:width, None] * terms[None, width:]).reshape(-1, terms.shape[1]).T


def _statistic(products: Floats, floors: Floats) -> tuple[float, int]:
    """A chi-square, and its degrees of freedom."""
    covariance = products.T @ products
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), floors.sum(axis=0)))
    spreads, directions = np.linalg.eigh(covariance)
    varies = spreads > 1e-9 * len(products)
    return float(((products.sum(axis=0) @ directions[:, varies]) ** 2 / spreads[varies]).sum()), int(varies.sum())
