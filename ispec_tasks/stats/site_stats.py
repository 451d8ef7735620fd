"""What the sites' contrasts rest on, as sums that hold no rows. Those of different sites add up to those of all."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ispec_tasks.stats.arrays import Floats, Integers
from ispec_tasks.stats.strata import Decomposition, Strata

_LEAST_INFORMATION = 2.0  # about two patients with the outcome; a contrast from fewer is far from Gaussian
# A number's three terms are nearly collinear, and site and outcome may leave a habit no variance at all.
_JITTER, _LEAST_VARIANCE = 3e-4, 1e-5


@dataclass(frozen=True, repr=False)
class SiteStats:
    """Of some columns. A site has the same position in every array, and zeros where its rows were not summed."""

    n_rows: Floats  # by site, as are the next two
    outcome_information: Floats  # the outcome's sum of squares
    outcome_noise: Floats  # the same, with squared weights
    n_known: Floats  # sites by columns, as are the next two
    products: Floats
    information: Floats
    class_weights: Floats  # of the rows without the outcome, and with it
    residual_products: Floats  # for each of those classes, columns by columns
    centred_products: Floats  # columns by columns, whatever the outcome

    @classmethod
    def of(cls, strata: Strata, matrix: Floats, parts: Decomposition) -> SiteStats:
        """`parts` is the decomposition of `matrix`, in which a missing value is NaN."""
        weights, outcome, classes = strata.weights, strata.centred_outcome, strata.outcome.classes
        by_class = [(parts.residuals * np.sqrt(weights)[:, None])[classes == label] for label in (0, 1)]
        centred = strata.centred(np.nan_to_num(matrix))
        return cls(
            n_rows=strata.sums(np.ones(len(matrix))),
            outcome_information=strata.sums(weights * outcome**2),
            outcome_noise=strata.sums((weights * outcome) ** 2),
            n_known=parts.n_known,
            products=parts.products,
            information=parts.information,
            class_weights=np.bincount(classes, weights, minlength=2).astype(float),
            residual_products=np.array([residuals.T @ residuals for residuals in by_class]),
            centred_products=centred.T @ centred,
        )

    def __add__(self, other: SiteStats) -> SiteStats:
        return SiteStats(*(_added(getattr(self, part.name), getattr(other, part.name)) for part in fields(self)))

    @cached_property
    def usable_sites(self) -> Integers:
        """Those that have a contrast."""
        return np.flatnonzero(self.outcome_information >= _LEAST_INFORMATION)

    @property
    def noise(self) -> Floats:
        """The sampling variance of each usable site's contrast, for a column of unit variance."""
        return self.outcome_noise[self.usable_sites] / self.outcome_information[self.usable_sites] ** 2

    @cached_property
    def recorded(self) -> Floats:
        """The share of the rows that have each column."""
        return np.asarray(self.n_known.sum(axis=0) / self.n_rows.sum())

    @cached_property
    def contrasts(self) -> Floats:
        """Over all sites."""
        return self._slopes * self.recorded

    @cached_property
    def deviations(self) -> Floats:
        """Each usable site's contrasts less those. They shrink with missing values, so that these are no shift."""
        usable = self.usable_sites
        information = self.information[usable]
        shares = self.recorded * information / self.outcome_information[usable, None]
        return np.asarray((self.products[usable] / np.maximum(information, 1e-9) - self._slopes) * np.sqrt(shares))

    @cached_property
    def within(self) -> Floats:
        """The columns' covariance within site and outcome."""
        return invertible(self.residual_products.sum(axis=0) / self.n_rows.sum())

    @cached_property
    def balanced(self) -> Floats:
        """The same, if the events counted as much as the rest."""
        present = self.class_weights > 0
        return invertible((self.residual_products[present] / self.class_weights[present, None, None]).mean(axis=0))

    @cached_property
    def correlations(self) -> Floats:
        """Within site and outcome."""
        return _as_correlations(self.within)

    @cached_property
    def correlations_within_sites(self) -> Floats:
        """Whatever the outcome."""
        return _as_correlations(invertible(self.centred_products / self.n_rows.sum()))

    @property
    def _slopes(self) -> Floats:
        return np.asarray(self.products.sum(axis=0) / np.maximum(self.information.sum(axis=0), 1e-9))


def invertible(covariance: Floats) -> Floats:
    return np.asarray(covariance + np.diag(_JITTER * np.diag(covariance) + _LEAST_VARIANCE))


def _added(first: Floats, second: Floats) -> Floats:
    """The shorter one ends before the last sites."""
    total = np.zeros((max(len(first), len(second)), *first.shape[1:]))
    total[: len(first)] += first
    total[: len(second)] += second
    return total


def _as_correlations(covariance: Floats) -> Floats:
    spreads = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(spreads, spreads))
