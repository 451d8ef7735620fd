"""The chance of still being followed, by Cox's model with a baseline for each site [Robins 2000].

A patient whose outcome is known stands in for like patients who left, with a weight of one over that chance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ispec_tasks.statistics.regression import Floats, Integers, Mask

_RIDGE = 10.0  # on standard columns; it matters only where few have left
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 25, 2.0, 0.01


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
    risks, chances = np.exp(columns @ _fit_cox(strata, has_left, columns)), np.ones(len(times))
    for site in strata:
        own, n_at_risk = risks[site.rows], len(site.rows) - site.firsts
        # In this form a visit at which many leave is right too.
        steps = -np.log(np.maximum(1 - site.n_left / n_at_risk, 1e-12)) * n_at_risk / site.at_risk(own)
        chances[site.rows] = np.exp(-own * site.accumulated(steps))
    return chances


def _fit_cox(strata: list[_Site], has_left: Mask, columns: Floats) -> Floats:
    slopes = np.zeros(columns.shape[1])
    for _ in range(_MOST_STEPS if len(slopes) else 0):
        gradient, information = columns[has_left].sum(axis=0) - _RIDGE * slopes, _RIDGE * np.eye(len(slopes))
        for site in strata:
            own = columns[site.rows]
            risks = np.exp(own @ slopes)
            totals = site.at_risk(risks)
            means = site.at_risk(own * risks[:, None]) / totals[:, None]
            expected = risks * site.accumulated(site.n_left / totals)
            gradient -= expected @ own
            information += (own.T * expected) @ own - (means.T * site.n_left) @ means
        step = np.linalg.solve(information, gradient)
        slopes += step * min(1.0, _LONGEST_STEP / max(float(np.abs(columns @ step).max()), 1e-12))
        if gradient @ step < _SETTLED:
            break
    return slopes
