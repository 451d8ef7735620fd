"""Stricter tests, run on the rows, that an edge must pass after the Gaussian screen.

Gaussian tests of the site's slope and spread reject far too often on skewed or rare columns, and an unchanged logistic
mechanism whose parent shifts looks to them like a changed linear one. So each variable gets tests that fit its type.

Between two variables, the Gaussian test takes the noise to be the same for every patient. Two rare complications of
one illness break that: both vary only among the sickest, so they seem linked although the illness explains it all.
Here each is regressed on curves in the others, and the two residuals are multiplied row by row. If the pair is
independent those products average zero. This is the generalised covariance measure [Shah 2020].
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph.discovery.gaussian_tests import log_chi_square_tail, smallest_of
from ispec_tasks.graph.discovery.sampling import group_sites, spans, subsample
from ispec_tasks.stats import (
    Floats,
    Integers,
    class_log_probabilities,
    fit_linear,
    fit_logistic,
    normal_scores,
    solve_normal_equations,
)

MOST_ROWS = 200_000  # an edge that so many cannot confirm is too weak to matter

_TOLERANCE = 0.05  # in a chi-square statistic
_MAX_COEFFICIENTS = 60  # past this a multinomial fit is slow, and each class is modelled against the rest
_CELLS_KEPT = 10_000_000  # of curves, for the next pair
_MAX_CELLS = 64  # pairs of levels; with more, the products' covariance cannot be estimated
_ROWS_PER_TERM = 20  # a curve gets no more bends than the rows can pay for
_KNOTS = np.array([0.0, 1.0, -1.0, 1.8, -1.8, 0.5, -0.5, 2.4, -2.4])  # normal scores, the most useful first
_GAUSSIAN_SKEW, _GAUSSIAN_KURTOSIS = 0.15, 0.3  # how far from the Gaussian's, beyond chance


class Confirmation:
    """Gives log p-values. Its arrays have a row for each term, so that a term is contiguous in memory."""

    def __init__(self, data: EncodedCohort) -> None:
        data = subsample(data, MOST_ROWS)
        strata = group_sites(np.bincount(data.site_codes))[data.site_codes]
        if data.site is not None:
            data = data.take(np.lexsort((data.site_codes.astype(np.int16), strata.astype(np.int8))))
        self._data = data
        self._strata = spans(np.bincount(strata))
        self._site_starts = np.flatnonzero(np.diff(data.site_codes, prepend=-1))
        self._numbers = {name for name, variable in data.variables.items() if variable.n_classes == 0}
        self._gaussian = {name for name in self._numbers if self._looks_gaussian(name)}
        self._scores: dict[str, Floats] = {}
        self._curves: dict[tuple[str, int], Floats] = {}

    def __call__(self, x: str, y: str, given: Sequence[str]) -> float | None:
        """None where the Gaussian test can be trusted, or where there are too many levels."""
        if x == self._data.site:
            return self.of_site(y, given)
        return None if self._gaussian >= {x, y} else self._of_pair(x, y, given)

    def of_site(self, name: str, given: Sequence[str]) -> float:
        """Whether the variable's mechanism is the same at every site."""
        if not self._data.variables[name].width:
            return 0.0
        data = self._data.select([name, *given])
        strata = self._strata
        parts = []
        if name in data.gaps:
            # Each site imputes a different value, which is no evidence. How many values it lacks, is.
            is_missing = data.gaps[name].astype(float)
            design = data.design(given)
            parts.append(_equal_means(is_missing - design @ fit_linear(design, is_missing), data.site_codes))
            data = data.take(is_missing == 0)
            strata = spans(np.array([np.count_nonzero(is_missing[rows] == 0) for rows in strata]))
        if data.n_rows:
            tests = _category_tests if data.variables[name].n_classes else _continuous_tests
            parts += tests(data, strata, name, given)
        return float(smallest_of(parts, len(parts)))

    def _of_pair(self, x: str, y: str, given: Sequence[str]) -> float | None:
        first = self._scores_of(x)
        second = self._scores_of(y)
        if not 0 < len(first) * len(second) <= _MAX_CELLS:
            return None
        both = np.vstack([first, second])
        expected = self._expected(both, given)
        residuals = both - expected

        # A class's variance follows from its chance. That is steadier than the products where a class is rare.
        is_number = np.repeat([x in self._numbers, y in self._numbers], [len(first), len(second)])
        variances = np.where(is_number[:, None], residuals**2, np.maximum(expected * (1 - expected), 0))
        products, floors = (_outer(terms, len(first)) for terms in (residuals, variances))
        common = log_chi_square_tail(*_statistic(products, floors))
        if len(self._strata) == 1:
            return float(common)
        by_stratum = [_statistic(products[rows], floors[rows]) for rows in self._strata]
        return float(smallest_of([common, log_chi_square_tail(*np.sum(by_stratum, axis=0))], 2))

    def _looks_gaussian(self, name: str) -> bool:
        """Uneven noise and curves leave a skew or long tails."""
        values = self._within_sites(self._data.columns[name][None])[0]
        squares, n_rows = values * values, len(values)
        variance = float(values @ values) / n_rows or 1.0
        chance = np.sqrt(6 / n_rows)
        skew = squares @ values / n_rows / variance**1.5
        kurtosis = squares @ squares / n_rows / variance**2
        is_symmetric = abs(skew) < _GAUSSIAN_SKEW + 2 * chance
        return bool(is_symmetric and abs(kurtosis - 3) < _GAUSSIAN_KURTOSIS + 4 * chance)

    def _scores_of(self, name: str) -> Floats:
        """Indicators, or normal scores. Any function of independent variables is independent too."""
        if name not in self._numbers:
            return self._data.design([name]).T[1:]
        if name not in self._scores:
            self._scores[name] = normal_scores(self._data.columns[name])[None]
        return self._scores[name]

    def _expected(self, columns: Floats, given: Sequence[str]) -> Floats:
        """First a sum of curves. Then a curve in that sum, since causes may add up on another scale."""
        n_curves = len(self._numbers.intersection(given)) + len(columns)
        n_knots = min(len(_KNOTS), self._data.n_rows // (_ROWS_PER_TERM * n_curves))
        centred = self._within_sites(columns)
        site_means = columns - centred
        terms = np.vstack([columns[:0], *(self._curves_of(name, min(n_knots, 5)) for name in given)])
        if not len(terms):
            return site_means
        gram, moments = terms @ terms.T, terms @ centred.T
        sums = site_means + solve_normal_equations(gram, moments).T @ terms

        # Quantiles by one sort, which is several times quicker than np.quantile.
        ranks = special.ndtr(_KNOTS[:n_knots]) * (self._data.n_rows - 1)
        bends = [_bends(total, np.interp(ranks, np.arange(len(total)), np.sort(total))) for total in sums[[0, -1]]]
        extra = self._within_sites(np.vstack(bends))
        crossed = terms @ extra.T
        gram = np.block([[gram, crossed], [crossed.T, extra @ extra.T]])
        slopes = solve_normal_equations(gram, np.vstack([moments, extra @ centred.T])).T
        return np.asarray(site_means + slopes[:, : len(terms)] @ terms + slopes[:, len(terms) :] @ extra)

    def _curves_of(self, name: str, n_knots: int) -> Floats:
        if (name, n_knots) in self._curves:
            return self._curves[name, n_knots]
        terms = [self._data.design([name]).T[1:]]
        if name in self._numbers:
            terms += [self._scores_of(name), _bends(self._scores_of(name), _KNOTS[:n_knots])]
        curves = self._within_sites(np.vstack(terms))
        if sum(kept.size for kept in self._curves.values()) < _CELLS_KEPT:
            self._curves[name, n_knots] = curves
        return curves

    def _within_sites(self, terms: Floats) -> Floats:
        """Each row less its mean at the patient's site."""
        sizes = np.diff(self._site_starts, append=self._data.n_rows)
        means = np.add.reduceat(terms, self._site_starts, axis=1) / sizes
        return np.asarray(terms - (means.repeat(sizes, axis=1) if len(sizes) > 1 else means))


def _bends(values: Floats, knots: Floats) -> Floats:
    bends = values - knots[:, None]
    return np.maximum(bends, 0, out=bends)


def _outer(terms: Floats, width: int) -> Floats:
    """Each of the first `width` terms times each of the rest, with a row for each patient."""
    return (terms[:width, None] * terms[None, width:]).reshape(-1, terms.shape[1]).T


def _statistic(products: Floats, floors: Floats) -> tuple[float, int]:
    """A chi-square, and its degrees of freedom."""
    covariance = products.T @ products
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), floors.sum(axis=0)))
    spreads, directions = np.linalg.eigh(covariance)
    varies = spreads > 1e-9 * len(products)
    totals = products.sum(axis=0) @ directions[:, varies]
    return float((totals**2 / spreads[varies]).sum()), int(varies.sum())


def _continuous_tests(data: EncodedCohort, strata: list[slice], name: str, given: Sequence[str]) -> list[float]:
    """Whether the pooled residuals differ by site in mean, in size (Levene's test), or in slope."""
    design = data.design(given)
    values = data.design([name])[:, 1]
    residuals = values - design @ fit_linear(design, values)
    parts = [_equal_means(residuals, data.site_codes), _equal_means(np.abs(residuals), data.site_codes)]
    if design.shape[1] > 1 and len(strata) > 1:
        explained = 0.0
        for rows in strata:
            explained += float(residuals[rows] @ design[rows] @ fit_linear(design[rows], residuals[rows]))
        plain = explained / max(float(np.mean(residuals**2)), 1e-300)
        statistic = min(plain, _robust_slope_statistic(design, residuals, strata))
        parts.append(float(log_chi_square_tail(statistic, _extra_coefficients(design, strata))))
    return parts


def _robust_slope_statistic(design: Floats, residuals: Floats, strata: list[slice]) -> float:
    """The score test with sandwich variances, which holds when the noise grows with the causes."""
    width = design.shape[1]
    totals = np.zeros((width + 1, width + 1))
    for rows in strata:
        scores = design[rows] * residuals[rows, None]
        sums = np.column_stack([design[rows].T @ design[rows], scores.sum(axis=0)])
        totals += sums.T @ np.linalg.pinv(scores.T @ scores, rtol=1e-10, hermitian=True) @ sums
    # What one more step in the shared coefficients would explain is no difference between strata.
    shared = totals[:width, width]
    return float(totals[width, width] - shared @ solve_normal_equations(totals[:width, :width], shared))


def _category_tests(data: EncodedCohort, strata: list[slice], name: str, given: Sequence[str]) -> list[float]:
    """Observed against expected counts at every site, and a likelihood ratio between strata."""
    # A stratum's equal rows are fitted once. Where the causes are categories, there are few such patterns.
    stratum_of_row = np.repeat(np.arange(len(strata)), [rows.stop - rows.start for rows in strata])
    patterns = stratum_of_row
    for variable in (name, *given):
        codes, values = pd.factorize(data.columns[variable])
        patterns, _ = pd.factorize(patterns * len(values) + codes)

    # Patterns are numbered as they first appear, so each new highest number is a pattern's first row.
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(patterns), prepend=-1))
    distinct = data.take(firsts)
    repeats = np.bincount(patterns)
    design = distinct.design(given)
    strata = spans(np.bincount(stratum_of_row[firsts]))

    def logistic_tests(classes: Integers, n_classes: int) -> list[float]:
        pooled = fit_logistic(design, classes, n_classes, repeats=repeats, tolerance=_TOLERANCE / 50)
        probabilities = np.exp(class_log_probabilities((design @ pooled.coefficients).T))
        by_class = []
        for level in range(1 if n_classes == 2 else 0, n_classes):
            variances = probabilities[level] * (1 - probabilities[level])
            terms = (classes == level) - probabilities[level], variances, variances * (1 - 6 * variances)
            by_site = [np.bincount(data.site_codes, term[patterns]) for term in terms]
            by_class.append(_sum_over_sites(*by_site))
        parts = [float(smallest_of(by_class, len(by_class)))]
        if len(strata) > 1:
            refit = partial(fit_logistic, n_classes=n_classes, start=pooled.coefficients, tolerance=_TOLERANCE)
            fits = [refit(design[rows], classes[rows], repeats=repeats[rows]) for rows in strata]
            statistic = 2 * (sum(fit.log_likelihood for fit in fits) - pooled.log_likelihood)
            freedom = (n_classes - 1) * _extra_coefficients(design, strata)
            parts.append(float(log_chi_square_tail(statistic, freedom)))
        return parts

    classes = distinct.classes(name)
    n_classes = data.variables[name].n_classes
    if n_classes == 2 or (n_classes - 1) * design.shape[1] <= _MAX_COEFFICIENTS:
        return logistic_tests(classes, n_classes)
    memberships = np.eye(n_classes, dtype=np.intp)[:, classes]
    return [part for members in memberships for part in logistic_tests(members, 2)]


def _equal_means(values: Floats, sites: Integers) -> float:
    centred = values - values.mean()
    variance = float(np.mean(centred**2))
    if variance < 1e-20:
        return 0.0
    rows = np.bincount(sites)
    fourth_cumulant = float(np.mean((centred**2) ** 2)) - 3 * variance**2
    return _sum_over_sites(np.bincount(sites, centred), rows * variance, rows * fourth_cumulant)


def _sum_over_sites(totals: NDArray[Any], variances: NDArray[Any], fourth_cumulants: NDArray[Any]) -> float:
    """The sum of squared z-scores, rescaled for the heavy tails of small sites (Satterthwaite)."""
    usable = variances > 1e-6 * variances.max()
    freedom = np.count_nonzero(usable) - 1
    if freedom < 1:
        return 0.0
    statistic = (totals[usable] ** 2 / variances[usable]).sum()
    excess = max(float((fourth_cumulants[usable] / variances[usable] ** 2).sum()), 0.0)
    inflation = 1 + excess / (2 * freedom)
    return float(log_chi_square_tail(statistic / inflation, freedom / inflation))


def _extra_coefficients(design: Floats, strata: list[slice]) -> int:
    """How many more coefficients a fit for each stratum has. A column constant in a stratum adds none."""
    grams = np.array([design[rows].T @ design[rows] for rows in strata])
    ranks = np.linalg.matrix_rank([*grams, grams.sum(axis=0)], rtol=1e-10, hermitian=True)
    return int(ranks[:-1].sum() - ranks[-1])
