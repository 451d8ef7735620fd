"""The chance of still being followed, by Cox's model with a baseline for each site [Robins 2000].

A patient whose outcome is known stands in for like patients who left, with a weight of one over that chance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.stats.arrays import Floats, Integers, Mask

_RIDGE = 10.0  # on standard columns; it matters only where few have left
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 25, 2.0, 0.01
_BY_CHANCE = 0.01  # that a site seems to have slopes of its own
_MOST_INFLATION = 1.1  # of a mean's variance, from the rows that are drawn twice


@dataclass(frozen=True, repr=False)
class _Site:
    """Its rows in the order of their times. At a tie an event comes first, so it is not at risk of leaving."""

    rows: Integers
    firsts: Integers  # for each time at which some left, the first row that was at risk
    n_left: Floats

    @classmethod
    def of(cls, rows: Integers, times: Floats, has_left: Mask) -> _Site:
        rows = rows[np.lexsort([has_left[rows], times[rows]])]
        leavers = np.flatnonzero(has_left[rows])
        _, firsts, counts = np.unique(times[rows][leavers], return_index=True, return_counts=True)
        return cls(rows, leavers[firsts], counts.astype(float))

    def at_risk(self, values: Floats) -> Floats:
        return np.asarray(np.cumsum(values[::-1], axis=0)[::-1][self.firsts])

    def accumulated(self, steps: Floats) -> Floats:
        """For each row, the sum of the steps at which it was at risk."""
        return np.cumsum(np.bincount(self.firsts, steps, len(self.rows)))


def chances_of_follow_up(times: Floats, has_left: Mask, sites: Integers, columns: Floats) -> Floats:
    """For each row that has not left, that of being followed up to its time. With no columns it is Kaplan-Meier's."""
    strata = [_Site.of(np.flatnonzero(sites == site), times, has_left) for site in np.unique(sites[has_left])]
    shared = _fit_cox(strata, has_left, columns, np.zeros(columns.shape[1]))[0]
    chances = np.ones(len(times))
    for site in strata:
        # The sick may leave one site, and the well another.
        slopes, misfit = _fit_cox([site], has_left, columns, shared)
        differs = len(shared) > 0 and special.chdtrc(len(shared), misfit) < _BY_CHANCE
        risks = np.exp(columns[site.rows] @ (slopes if differs else shared))
        n_at_risk = len(site.rows) - site.firsts
        # In this form a visit at which many leave is right too.
        steps = -np.log(np.maximum(1 - site.n_left / n_at_risk, 1e-12)) * n_at_risk / site.at_risk(risks)
        chances[site.rows] = np.exp(-risks * site.accumulated(steps))
    return chances


def _fit_cox(strata: list[_Site], has_left: Mask, columns: Floats, prior: Floats) -> tuple[Floats, float]:
    """The slopes, shrunk towards the `prior` ones, and the score test's chi-square against those."""
    slopes, misfits = prior.copy(), []
    observed = sum((columns[site.rows[has_left[site.rows]]].sum(axis=0) for site in strata), np.zeros(len(prior)))
    for _ in range(_MOST_STEPS if len(slopes) else 0):
        gradient = observed - _RIDGE * (slopes - prior)
        information = _RIDGE * np.eye(len(slopes))
        for site in strata:
            at_site = columns[site.rows]
            risks = np.exp(at_site @ slopes)
            totals = site.at_risk(risks)
            means = site.at_risk(at_site * risks[:, None]) / totals[:, None]
            expected = risks * site.accumulated(site.n_left / totals)
            gradient -= expected @ at_site
            information += (at_site.T * expected) @ at_site - (means.T * site.n_left) @ means
        step = np.linalg.solve(information, gradient)
        slopes += step * min(1.0, _LONGEST_STEP / max(float(np.abs(columns @ step).max()), 1e-12))
        misfits.append(float(gradient @ step))
        if misfits[-1] < _SETTLED:
            break
    return slopes, misfits[0] if misfits else 0.0


def draw_by_weight(weights: Floats, sites: Integers) -> Integers:
    """Rows that count once each, and are like all the patients that the weights stand for.

    Each is drawn in proportion to its weight, at even steps, and so sparsely that few are drawn twice. So any test
    that counts rows keeps its level on them. The draw is not random.
    """
    order = np.lexsort([weights.astype(np.float32), sites])
    drawn = []
    for rows in np.split(order, np.flatnonzero(np.diff(sites[order])) + 1):
        copies = weights[rows] / weights[rows].mean()
        while _inflation(copies) > _MOST_INFLATION:
            copies *= 0.95
        drawn.append(np.repeat(rows, np.diff(np.floor(np.cumsum(copies) + 0.5), prepend=0).astype(np.intp)))
    return np.sort(np.concatenate(drawn))


def _inflation(copies: Floats) -> float:
    """`copies` is how often each row is drawn, on average."""
    fractions = copies % 1
    return float((copies**2 + fractions * (1 - fractions)).sum() / copies.sum())
