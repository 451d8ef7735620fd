"""Tests of the site against one variable that fit the variable's type, run on the rows.

Gaussian tests of slope and spread reject far too often on skewed or rare columns, and an unchanged logistic
mechanism whose parent shifts looks to them like a changed linear one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph.discovery.independence.moments import group_sites
from ispec_tasks.graph.discovery.independence.p_values import log_chi_square_tail, smallest_of
from ispec_tasks.graph.discovery.independence.sampling import subsample
from ispec_tasks.stats import (
    Floats,
    Integers,
    class_log_probabilities,
    fit_linear,
    fit_logistic,
    solve_normal_equations,
)

_MAX_ROWS = 200_000  # a shift that so many cannot confirm is too weak to matter
_TOLERANCE = 0.05  # in a chi-square statistic
_MAX_COEFFICIENTS = 60  # past this a multinomial fit is slow, and each class is modelled against the rest


class SiteConfirmation:
    def __init__(self, data: EncodedCohort, notes: list[str]) -> None:
        self._all_rows = data
        self._notes = notes

    @cached_property
    def _stratified(self) -> tuple[EncodedCohort, list[slice]]:
        """The rows sorted by stratum, and each stratum's span."""
        data = subsample(self._all_rows, _MAX_ROWS)
        if data.n_rows < self._all_rows.n_rows:
            self._notes.append(f"Site edges were confirmed on a subsample of {data.n_rows:,} rows.")
        strata = group_sites(np.bincount(data.site_codes))[data.site_codes]
        return data.take(np.argsort(strata.astype(np.int8), kind="stable")), _spans(np.bincount(strata))

    def log_p_value(self, name: str, given: Sequence[str]) -> float:
        data, strata = self._stratified
        data, parts = data.select([name, *given]), []
        if name in data.gaps:
            # Each site fills its gaps with a value of its own, which is no evidence. How many it has, is.
            is_gap, design = data.gaps[name].astype(float), data.design(given)
            parts.append(_equal_means(is_gap - design @ fit_linear(design, is_gap), data.site_codes))
            n_known = np.array([np.count_nonzero(is_gap[rows] == 0) for rows in strata])
            data, strata = data.take(is_gap == 0), _spans(n_known[n_known > 0])
        if data.n_rows and data.variables[name].n_classes == 0:
            parts += _continuous_tests(data.design(given), data.design([name])[:, 1], data.site_codes, strata)
        elif data.n_rows:
            parts += _category_tests(data, name, given, strata)
        return float(smallest_of(np.array(parts), len(parts)))


def _spans(sizes: Integers) -> list[slice]:
    ends = np.cumsum(sizes)
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


@dataclass(frozen=True)
class _Patterns:
    """A stratum's equal rows, fitted once. Where the causes are categories, there are few."""

    design: Floats
    repeats: Integers
    strata: list[slice]
    of_row: Integers


def _category_tests(data: EncodedCohort, name: str, given: Sequence[str], strata: list[slice]) -> list[float]:
    sizes = [rows.stop - rows.start for rows in strata]
    stratum_of_row = np.repeat(np.arange(len(strata)), sizes)
    of_row = stratum_of_row
    for variable in (name, *given):
        codes, values = pd.factorize(data.columns[variable])
        of_row, _ = pd.factorize(of_row * len(values) + codes)
    # Patterns are numbered as they first appear, so each new highest number is a pattern's first row.
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(of_row), prepend=-1))
    distinct = data.take(firsts)
    patterns = _Patterns(
        distinct.design(given), np.bincount(of_row), _spans(np.bincount(stratum_of_row[firsts])), of_row
    )
    classes, n_classes = distinct.classes(name), data.variables[name].n_classes
    if n_classes == 2 or (n_classes - 1) * patterns.design.shape[1] <= _MAX_COEFFICIENTS:
        return _logistic_tests(patterns, classes, n_classes, data.site_codes)
    members = (classes == np.arange(n_classes)[:, None]).astype(np.intp)
    return [part for row in members for part in _logistic_tests(patterns, row, 2, data.site_codes)]


def _continuous_tests(design: Floats, values: Floats, sites: Integers, strata: list[slice]) -> list[float]:
    """Whether the pooled residuals differ by site in mean, in size (Levene's test), or in slope."""
    residuals = values - design @ fit_linear(design, values)
    parts = [_equal_means(residuals, sites), _equal_means(np.abs(residuals), sites)]
    if design.shape[1] > 1 and len(strata) > 1:
        explained = 0.0
        for rows in strata:
            moments = design[rows].T @ residuals[rows]
            explained += float(moments @ solve_normal_equations(design[rows].T @ design[rows], moments))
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


def _equal_means(values: Floats, sites: Integers) -> float:
    centred = values - values.mean()
    variance = float(np.mean(centred**2))
    if variance < 1e-20:
        return 0.0
    rows = np.bincount(sites)
    fourth_cumulant = float(np.mean((centred**2) ** 2)) - 3 * variance**2
    return _sum_over_sites(_by_site(sites, centred), rows * variance, rows * fourth_cumulant)


def _by_site(sites: Integers, values: Floats) -> Floats:
    return np.asarray(np.bincount(sites, values), dtype=float)


def _sum_over_sites(totals: Floats, variances: Floats, fourth_cumulants: Floats) -> float:
    """The sum of squared z-scores, rescaled for the heavy tails of small sites (Satterthwaite)."""
    usable = variances > 1e-6 * variances.max()
    freedom = np.count_nonzero(usable) - 1
    if freedom < 1:
        return 0.0
    statistic = (totals[usable] ** 2 / variances[usable]).sum()
    excess = max(float((fourth_cumulants[usable] / variances[usable] ** 2).sum()), 0.0)
    inflation = 1 + excess / (2 * freedom)
    return float(log_chi_square_tail(statistic / inflation, freedom / inflation))


def _logistic_tests(patterns: _Patterns, classes: Integers, n_classes: int, sites: Integers) -> list[float]:
    """Observed against expected counts at every site, and a likelihood ratio between strata."""
    design, repeats, strata = patterns.design, patterns.repeats, patterns.strata

    def by_site(values: Floats) -> Floats:
        return _by_site(sites, values[patterns.of_row])

    pooled = fit_logistic(design, classes, n_classes, repeats=repeats, tolerance=_TOLERANCE / 50)
    probabilities = np.exp(class_log_probabilities((design @ pooled.coefficients).T))
    by_class = []
    for level in range(1 if n_classes == 2 else 0, n_classes):
        variances = probabilities[level] * (1 - probabilities[level])
        surplus = by_site((classes == level) - probabilities[level])
        cumulants = by_site(variances * (1 - 6 * variances))
        by_class.append(_sum_over_sites(surplus, by_site(variances), cumulants))
    parts = [float(smallest_of(np.array(by_class), len(by_class)))]
    if len(strata) > 1:
        refit = partial(fit_logistic, n_classes=n_classes, start=pooled.coefficients, tolerance=_TOLERANCE)
        fits = [refit(design[rows], classes[rows], repeats=repeats[rows]) for rows in strata]
        statistic = 2 * (sum(fit.log_likelihood for fit in fits) - pooled.log_likelihood)
        parts.append(float(log_chi_square_tail(statistic, (n_classes - 1) * _extra_coefficients(design, strata))))
    return parts


def _extra_coefficients(design: Floats, strata: list[slice]) -> int:
    """How many more coefficients a fit for each stratum has. A column constant in a stratum adds none."""
    grams = np.array([design[rows].T @ design[rows] for rows in strata])
    ranks = np.linalg.matrix_rank([*grams, grams.sum(axis=0)], rtol=1e-10, hermitian=True)
    return int(ranks[:-1].sum() - ranks[-1])
