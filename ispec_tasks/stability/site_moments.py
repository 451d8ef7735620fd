"""The few statistics on which the sites' evidence rests.

A column's *contrast* at a site is how it differs between patients with and without the outcome there (for a
continuous outcome, its slope on the outcome). Its *level* is its mean there, at equal outcome. What is left once
both are taken out is the variation *within* site and outcome.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ispec_tasks.cohort.encoding import EncodedCohort
from ispec_tasks.cohort.features.families import members_of, nodes_of
from ispec_tasks.common.ranking import normal_scores
from ispec_tasks.common.regression import Floats, Integers, Mask, solve_normal_equations

__all__ = ["BySite", "Cells", "SiteMoments", "measure_sites", "residual_weights"]

_LEAST_INFORMATION = 8.0  # about two patients with the outcome; a contrast from fewer is far from Gaussian
_LEAST_KNOWN_SHARE = 0.25  # scaling up a column that is emptier than this would add mostly noise
_NOTABLE_GAPS = 0.02  # a share of the rows; fewer gaps cannot carry a habit far


@dataclass(frozen=True)
class BySite:
    values: Floats  # sites by columns
    precisions: Floats  # of each site's values, for a column of unit variance

    @property
    def mean(self) -> Floats:
        return np.asarray(self.precisions @ self.values / max(self.precisions.sum(), 1e-12))

    def times(self, weights: Floats) -> BySite:
        """The same statistic for linear combinations of the columns."""
        return BySite(self.values @ weights, self.precisions)


@dataclass(frozen=True, repr=False)
class Cells:
    """The rows' sites and outcomes."""

    sites: Integers
    outcome: Floats  # on a standard scale

    @cached_property
    def rows(self) -> Floats:
        return np.bincount(self.sites).astype(float)

    def site_sums(self, matrix: Floats) -> Floats:
        sums = [np.bincount(self.sites, column) for column in matrix.T]
        return np.array(sums, dtype=float).reshape(-1, len(self.rows)).T

    def site_products(self, matrix: Floats, weights: Floats) -> Floats:
        """Each site's weighted matrix of cross products."""
        return np.stack([self.site_sums(matrix * (weights * column)[:, None]) for column in matrix.T], axis=1)

    def centred(self, matrix: Floats) -> Floats:
        return np.asarray(matrix - (self.site_sums(matrix) / self.rows[:, None])[self.sites])

    def split(self, matrix: Floats) -> tuple[BySite, BySite, Floats]:
        """The columns' contrasts, their levels, and their residuals within site and outcome."""
        outcome = self.centred(self.outcome[:, None])
        information = self.site_sums(outcome**2)[:, 0]
        slopes = self.site_sums(matrix * outcome) / np.maximum(information, 1e-9)[:, None]
        is_usable = information >= _LEAST_INFORMATION
        contrasts = BySite(slopes[is_usable], information[is_usable])
        at_equal_outcome = matrix - self.outcome[:, None] * contrasts.mean
        levels = BySite(self.site_sums(at_equal_outcome) / self.rows[:, None], self.rows)
        return contrasts, levels, self.centred(matrix) - slopes[self.sites] * outcome


@dataclass(frozen=True, repr=False)
class SiteMoments:
    cells: Cells
    scores: Floats  # rows by columns, with the site's mean in each gap
    # Gaps weaken a column's ties to all others, more at some sites than at others. Here it is scaled to undo that.
    undiluted: Floats
    positions: Mapping[str, list[int]]  # each feature's columns, or each family's
    marks_gaps: Mask  # the columns that say whether a value was missing
    known: Mapping[str, float]  # each feature's share of rows with a value; a family's best
    contrasts: BySite
    levels: BySite
    residuals: Floats
    within: Floats  # the residuals' covariance

    @property
    def n_rows(self) -> int:
        return len(self.scores)

    @cached_property
    def within_site(self) -> Floats:
        """The covariance within sites, whatever the outcome."""
        centred = self.cells.centred(self.undiluted)
        return centred.T @ centred / max(self.n_rows - len(self.cells.rows), 1)

    def columns_of(self, names: Iterable[str]) -> list[int]:
        return [column for name in sorted(names) for column in self.positions[name]]

    def partial_out(self, columns: list[int], given: list[int], *, given_outcome: bool = True) -> Floats:
        """Weights that turn all columns into the residuals of `columns` on `given`, within sites."""
        return residual_weights(self.within if given_outcome else self.within_site, columns, given)


def residual_weights(covariance: Floats, columns: list[int], given: list[int]) -> Floats:
    weights = np.zeros((len(covariance), len(columns)))
    weights[columns, range(len(columns))] = 1
    if given:
        rows = covariance[given]
        weights[given] -= solve_normal_equations(rows[:, given], rows[:, columns])
    return weights


def measure_sites(data: EncodedCohort, target: str) -> SiteMoments:
    """Numbers enter as normal scores, so that no skew or wild value can pass for a difference between sites.

    Whether a value was missing is one more column of its feature, since a habit may reach that alone.
    """
    cells = Cells(np.unique(data.site_codes, return_inverse=True)[1], _standard(data.columns[target]))
    columns: list[_Column] = []
    positions = {}
    for name in nodes_of(data.variables, data.families):
        if name not in (target, data.site):
            every = [
                column for member in members_of([name], data.families) for column in _columns_of(data, member, cells)
            ]
            # A family's members share their gaps.
            own = list({column.scores.tobytes(): column for column in every if np.ptp(column.scores) > 1e-9}.values())
            positions[name] = list(range(len(columns), len(columns) + len(own)))
            columns += own
    scores = np.array([column.scores for column in columns]).reshape(-1, data.n_rows).T
    undiluted = np.array([column.undiluted for column in columns]).reshape(-1, data.n_rows).T
    marks_gaps = np.array([column.marks_gaps for column in columns], dtype=bool)
    contrasts, levels, residuals = cells.split(undiluted)
    within = residuals.T @ residuals / max(data.n_rows - 2 * len(cells.rows), 1)
    shares = {name: 1 - float(is_gap.mean()) for name, is_gap in data.gaps.items()}
    known = {name: max(shares.get(member, 1.0) for member in members_of([name], data.families)) for name in positions}
    return SiteMoments(cells, scores, undiluted, positions, marks_gaps, known, contrasts, levels, residuals, within)


class _Column(NamedTuple):
    scores: Floats
    undiluted: Floats
    marks_gaps: bool = False


def _columns_of(data: EncodedCohort, name: str, cells: Cells) -> Iterator[_Column]:
    variable, is_known = data.variables[name], ~data.gaps.get(name, np.zeros(data.n_rows, dtype=bool))
    if not is_known.any():
        return
    sites, values = cells.sites[is_known], data.columns[name][is_known]
    n_known = np.bincount(sites, minlength=len(cells.rows))
    shares = np.maximum(n_known / cells.rows, _LEAST_KNOWN_SHARE)[cells.sites]
    for known in map(_standard, variable.expand(values) if variable.levels else [normal_scores(values)]):
        means = (np.bincount(sites, known, minlength=len(cells.rows)) / np.maximum(n_known, 1))[cells.sites]
        scores = means.copy()
        scores[is_known] = known
        yield _Column(scores, means + (scores - means) / shares)
    if _NOTABLE_GAPS <= is_known.mean() <= 1 - _NOTABLE_GAPS:
        marks = _standard(is_known.astype(float))
        yield _Column(marks, marks, marks_gaps=True)


def _standard(values: Floats) -> Floats:
    return np.asarray((values - values.mean()) / (values.std() or 1.0))
