"""How far the habits move each column, by the sites' covariances alone.

Where a habit M moves the columns Z by β, the *adjusted* columns Z − βM are the same at every site, however each site
sets M. So β is the direction along which the sites' covariances differ, and no hidden cause can bias it. It is fitted
by maximum likelihood. The covariance of the adjusted columns has the determinant det Σ × det βᵀΣ⁻¹β.

An event that a habit causes is not linear in it, but its log-odds plus logistic noise are. Their scale at a site is
unknown, and is fitted too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from ispec_tasks.stability.site_covariances import Misfit, SiteCovariances, site_groups
from ispec_tasks.stats import Floats, Strata, fit_logistic

_MOST_STEPS = 200
_RIDGE = 2.0  # keeps a small site's log-odds finite
_LOGISTIC_VARIANCE = np.pi**2 / 3


@dataclass(frozen=True, repr=False)
class Moves:
    slopes: Floats  # the terms and then the outcome, by the habits' terms
    on_ordinary: Floats  # how far each of the habits' terms moves the ordinary model, in the outcome's units
    misfit: Misfit  # of the adjusted columns
    strengths: Floats  # of the sites as an instrument for each of the habits' terms
    errors: Floats  # the standard error of each of the `slopes`


@dataclass(frozen=True, repr=False)
class MoveFinder:
    """The outcome is the last column."""

    covariances: SiteCovariances
    habits: Sequence[int]
    hidden_noise: float | None = None  # for log-odds: the variance that stands for their not being seen

    def on_log_odds(self, columns: Floats, strata: Strata) -> MoveFinder:
        """With each site's own logistic regression in place of the outcome."""
        matrices, variances = self.covariances.matrices.copy(), np.zeros(len(columns))
        design = np.column_stack([np.ones(len(columns)), np.nan_to_num(columns)])
        for matrix, rows in zip(matrices, site_groups(strata, columns.shape[1] + 1), strict=True):
            fit = fit_logistic(design[rows], strata.outcome.classes[rows], ridge=_RIDGE, repeats=strata.weights[rows])
            risks, slopes = special.expit(design[rows] @ fit.coefficients[:, 0]), fit.coefficients[1:, 0]
            variances[rows] = risks * (1 - risks)
            matrix[-1, :-1] = matrix[:-1, -1] = matrix[:-1, :-1] @ slopes
            matrix[-1, -1] = slopes @ matrix[:-1, -1] + _LOGISTIC_VARIANCE

        typical = np.average(matrices[:, -1, -1], weights=self.covariances.n_rows)
        standard = _with_outcome_scaled(matrices, np.full(len(matrices), typical**-0.5))
        noise = (1 / max(float(variances.mean()), 1e-6) - _LOGISTIC_VARIANCE) / typical
        return MoveFinder(SiteCovariances(standard, self.covariances.n_rows), self.habits, float(noise))

    def find(self, unmoved: Sequence[int], starts: Sequence[Moves] = ()) -> Moves:
        """The likeliest moves under a standard normal prior, climbing from a few guesses and from `starts`."""
        pooled, n_sites, habits = self.covariances.pooled, len(self.covariances.n_rows), list(self.habits)
        free = np.setdiff1d(np.arange(len(pooled)), [*habits, *unmoved])
        n_free, n_scales = len(free) * len(habits), 0 if self.hidden_noise is None else n_sites

        def unpack(values: Floats) -> Floats:
            slopes = np.eye(len(pooled))[:, habits]
            slopes[free] = values[:n_free].reshape(len(free), len(habits))
            return slopes

        def loss_and_gradient(values: Floats) -> tuple[float, Floats]:
            loss, by_slopes, by_scales = self._likelihood(unpack(values), values[n_free:])
            return loss + float(values @ values) / 2, np.append(by_slopes[free], by_scales) + values

        marginal = np.linalg.solve(pooled[np.ix_(habits, habits)], pooled[habits]).T
        best = np.zeros(n_free + n_scales)
        if len(best):
            guesses = [
                np.append(guess[free], best[n_free:]) for guess in (0 * marginal, marginal, *(s.slopes for s in starts))
            ]
            options = {"maxiter": _MOST_STEPS}
            fits = [
                optimize.minimize(loss_and_gradient, guess, jac=True, method="L-BFGS-B", options=options)
                for guess in guesses
            ]
            best = min(fits, key=lambda fit: round(fit.fun, 3)).x

        slopes, n_adjusted = unpack(best), len(pooled) - len(habits)
        ordinary = np.linalg.solve(pooled[:-1, :-1], pooled[:-1, -1])
        freedom = (n_sites - 1) * n_adjusted * (n_adjusted + 1) // 2
        misfit = Misfit(2 * self._likelihood(slopes, best[n_free:])[0], freedom)
        return Moves(slopes, ordinary @ slopes[:-1], misfit, *self._precision(slopes))

    def _precision(self, slopes: Floats) -> tuple[Floats, Floats]:
        """A wrong slope shows only as far as the sites tie the habit to the adjusted columns differently.

        A slope's variance is about that of its adjusted column, over the strength of those differences.
        """
        covariances, habits = self.covariances, list(self.habits)
        adjusting = np.eye(len(slopes))
        adjusting[:, habits] -= slopes
        others = np.delete(adjusting, habits, axis=0)
        spread = others @ covariances.pooled @ others.T
        spread[-1, -1] += self.hidden_noise or 0.0
        ties = others @ (covariances.matrices - covariances.pooled)[:, :, habits]
        information = np.einsum("s,sij,sij->j", covariances.n_rows, ties, np.linalg.solve(spread, ties))
        by_chance = (len(covariances.n_rows) - 1) * len(others)
        strengths = np.maximum(information - by_chance, 1.0)
        variances = np.diag(adjusting @ covariances.pooled @ adjusting.T).clip(1e-12)
        return strengths, np.sqrt(np.outer(variances, 1 / strengths))

    def _likelihood(self, slopes: Floats, log_scales: Floats) -> tuple[float, Floats, Floats]:
        """Half the chi-square for the adjusted columns differing between sites, and its two gradients."""
        n_rows, counts = self.covariances.n_rows, np.append(self.covariances.n_rows.sum(), -self.covariances.n_rows)
        matrices, precisions, log_determinants = self._at_scales(log_scales) if len(log_scales) else self._unscaled
        weighted = precisions @ slopes
        inner = slopes.T @ weighted
        pulls = weighted @ np.linalg.inv(inner)
        loss = float(counts @ (np.linalg.slogdet(inner)[1] + log_determinants)) / 2
        if not len(log_scales):
            return loss, np.tensordot(counts, pulls, 1), log_scales

        outcome_rows = precisions[:, -1] - np.einsum("sk,sjk->sj", pulls[:, -1], weighted)
        by_scales = n_rows * ((outcome_rows[0] - outcome_rows[1:]) * matrices[:, -1]).sum(axis=1)
        return loss, np.tensordot(counts, pulls, 1), by_scales - n_rows / n_rows.sum() * by_scales.sum()

    @cached_property
    def _unscaled(self) -> tuple[Floats, Floats, Floats]:
        return self._at_scales(np.zeros(len(self.covariances.n_rows)))

    def _at_scales(self, log_scales: Floats) -> tuple[Floats, Floats, Floats]:
        """The sites' covariances. Then, for the pooled one and each site's, the inverse and the log determinant."""
        n_rows = self.covariances.n_rows
        matrices = _with_outcome_scaled(
            self.covariances.matrices, np.exp(log_scales - np.average(log_scales, weights=n_rows))
        )
        every = np.concatenate([np.average(matrices, axis=0, weights=n_rows)[None], matrices])
        every[:, -1, -1] += self.hidden_noise or 0.0
        return matrices, np.linalg.inv(every), np.linalg.slogdet(every)[1]


def _with_outcome_scaled(matrices: Floats, scales: Floats) -> Floats:
    scaled = matrices.copy()
    scaled[:, -1] *= scales[:, None]
    scaled[:, :, -1] *= scales[:, None]
    return scaled
