"""Columns taken apart by site and outcome.

A column's *contrast* at a site is its mean in the patients with the outcome, less its mean in the rest. For a
continuous outcome it is its slope over two standard deviations of the outcome, which is the like of that
[Gelman 2008]. Its *residual* is what is left within site and outcome.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ispec_tasks.stats.arrays import Floats, Integers
from ispec_tasks.stats.outcomes import Outcome


@dataclass(frozen=True, repr=False)
class Decomposition:
    """Each site's line through each column against the outcome, and what that leaves."""

    n_known: Floats  # sites by columns, as are the next two
    products: Floats  # with the outcome
    information: Floats  # the outcome's sum of squares where the column is known
    residuals: Floats  # rows by columns, and 0 where a value is missing


@dataclass(frozen=True, repr=False)
class Strata:
    sites: Integers
    outcome: Outcome  # 0 and 1, or with a standard deviation of a half
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, sites: Integers, outcome: Outcome) -> Strata:
        if outcome.kind.has_classes:
            return cls(sites, outcome)
        centre = float(outcome.values.mean())
        scale = 2 * float(outcome.values.std()) or 1.0
        return cls(sites, outcome.rescaled(centre, scale), centre, scale)

    @cached_property
    def _members(self) -> sparse.csr_array:
        rows = np.arange(len(self.sites))
        return sparse.csr_array((np.ones(len(rows)), (self.sites, rows)))

    def sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """For each site. `weights` has one for each row."""
        members = self._members
        if weights is not None:
            members = sparse.csr_array((weights[members.indices], members.indices, members.indptr), members.shape)
        return np.asarray(members @ values)

    def centred(self, matrix: Floats, weights: Floats | None = None) -> Floats:
        """Less each site's mean."""
        weights = np.ones(len(matrix)) if weights is None else weights
        means = self.sums(matrix, weights) / np.maximum(self.sums(weights), 1e-12)[:, None]
        return np.asarray(matrix - means[self.sites])

    @cached_property
    def centred_outcome(self) -> Floats:
        return self.centred(self.outcome.values[:, None], self.weights)[:, 0]

    @property
    def weights(self) -> Floats:
        return self.outcome.weights

    @cached_property
    def balance(self) -> Floats:
        """Weights that add up to 1, and under which the events count as much as the rest.

        A reversal moves both groups, in opposite directions, so it is the mean of their two slopes that does harm.
        """
        classes = self.outcome.classes
        weights = self.weights / np.bincount(classes, self.weights)[classes]
        return np.asarray(weights / weights.sum())

    def pushed(self, scores: Floats, push: float) -> Floats:
        """The scores once a shift has lowered their contrast by this much. It is the one way to simulate a shift."""
        return scores - push * self.scale * self.centred_outcome

    def decompose(self, matrix: Floats) -> Decomposition:
        """A missing value is NaN."""
        is_missing = np.isnan(matrix)
        outcome = self.centred_outcome
        weights = self.weights
        is_known = 1.0 - is_missing
        values = np.where(is_missing, 0.0, matrix)
        counts = np.maximum(self.sums(is_known, weights), 1e-12)
        # Each column has its own rows, and so its own mean of the outcome.
        means = self.sums(values, weights) / counts
        outcome_means = self.sums(is_known, weights * outcome) / counts
        products = self.sums(values, weights * outcome) - counts * means * outcome_means
        information = self.sums(is_known, weights * outcome**2) - counts * outcome_means**2
        is_informed = information > 1e-9 * counts  # less is rounding
        products, information = products * is_informed, information * is_informed
        by_site = products / np.maximum(information, 1e-9)
        values -= (means - by_site * outcome_means)[self.sites]
        values -= by_site[self.sites] * outcome[:, None]
        values *= is_known
        return Decomposition(self.sums(is_known), products, information, values)
