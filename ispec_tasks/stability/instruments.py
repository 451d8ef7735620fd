"""Does a habit cause the outcome, or only follow it?

    indication --> treatment --> outcome              [severity] --> outcome
                                                          '--------> treatment

On the left, the ordinary model is stable. On the right it is not, though within one site the two look alike. But
where a site treats the same patients more, the outcome follows only on the left. So each site's own policy is an
instrument [Hausman 1978]. It splits the ordinary model's slope on the habit into an *effect*, which a change in the
habit would bear out, and a *bias*, which it would not. Only the bias needs guarding against.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ispec_tasks.graph.discovery import group_sites
from ispec_tasks.stability.effects import Effects
from ispec_tasks.stability.reach import Reach, regress_out
from ispec_tasks.stability.sample import Sample
from ispec_tasks.stats import Floats, variance_between

_SURE = 0.9  # a column that is only probably reached may still be what the policies differ in
_LEAST_ERROR = 0.1  # of the bias; the instrument is linear, and no real policy is


@dataclass(frozen=True)
class Role:
    """Both figures are shares of the ordinary model's slope on the habit."""

    bias: float = 1.0
    unsteady: float = 0.0  # what the slope's differences between the sites give reason to take away
    has_effect: bool = False  # shown by the sites
    has_bias: bool = False


class OrdinaryModel:
    """Its errors, and what they follow at each site."""

    def __init__(self, sample: Sample) -> None:
        self.sample, strata = sample, sample.strata
        residuals, variances = strata.outcome.gradients(sample.ordinary.scores)
        dispersion = 1.0 if sample.kind.has_classes else max(float(residuals.var()), 1e-9)
        self._residuals, self._variances = residuals / dispersion, variances / dispersion
        self.design = strata.centred(sample.additive.design, variances)
        pools = group_sites(np.bincount(strata.sites))[strata.sites]
        self._pools = [np.flatnonzero(pools == pool) for pool in np.unique(pools)]
        self._centred = strata.centred(sample.additive.design)
        self._misfit, self._freedom = self._misfit_between_sites()

    def slopes_by_site(self, columns: Floats) -> tuple[Floats, Floats]:
        """What each site would add to the slope on each column, and the precision of that."""
        sums = self.sample.strata.sums
        precisions = np.maximum(sums(columns**2, self._variances), 1e-9)
        return sums(columns, self._residuals) / precisions, precisions

    def role_of(self, habit: Collection[str], reach: Reach, effects: Effects) -> Role:
        sample, priors = self.sample, self.sample.priors
        if not sample.varies(habit):
            # Each site sets it from the outcome alone, so there are no slopes to compare.
            return Role(unsteady=float(reach.habit_differs > 0))
        reached = sample.positions(reach.reached)
        # The part of the ordinary score that moves with the habit.
        leaning = sample.ordinary.slopes @ effects.slopes
        moving_part = leaning @ regress_out(sample.precision, effects.terms, reached)[0]
        slopes, precisions = self.slopes_by_site(self.design @ moving_part[:, None])
        sites = sample.is_recorded[:, effects.terms].all(axis=1)
        unsteady = min(variance_between(slopes[sites, 0], precisions[sites, 0]) / priors.full_spread**2, 1.0)
        surely_reached = sample.positions(
            name for group, chance in reach.chances.items() if chance > _SURE for name in group
        )
        moving_part = leaning @ regress_out(sample.precision, effects.terms, surely_reached)[0]
        causes = [term for term in sample.main if term not in (*effects.terms, *surely_reached)]

        # A policy shows in the habit's slopes over all patients, and in those within outcome too. A hidden tie to the
        # outcome that differs between sites passes for one only in the second, and case mix mostly in the first.
        overall, within_outcome = (
            self._role_by(*self._surplus(patients, moving_part, causes), unsteady)
            for patients in (self._centred, sample.residuals)
        )
        return overall if within_outcome.has_effect else Role(1.0, unsteady, has_bias=overall.has_bias)

    def _role_by(self, surplus: Floats, strength: float, unsteady: float) -> Role:
        information = max(float(self._variances @ surplus**2), 1e-9)
        bias = -float(self._residuals @ surplus) / information
        # The sites' slopes also differ for reasons of their own. What the bias itself explains is no such reason.
        overdispersion = max(1.0, (self._misfit - bias**2 * information) / max(self._freedom - 1, 1))
        # Only what is beyond noise in the surplus is an instrument.
        variance = overdispersion / max(information * (1 - 1 / max(strength, 1)), 1e-9)
        margin = self.sample.priors.convincing * np.sqrt(variance + _LEAST_ERROR**2)
        # A bias far below 0 fits neither account, and only shows that the instrument is not valid.
        if not -margin < bias < 1 - margin - unsteady:
            return Role(1.0, unsteady, has_bias=bool(bias > margin))
        # A slope that differs between the sites is not all effect, whatever the instrument says.
        return Role(max(bias, unsteady), unsteady, True, bool(bias > margin))

    def _surplus(self, patients: Floats, habit: Floats, causes: list[int]) -> tuple[Floats, float]:
        """How much more of the habit each patient gets than at the average site, and the F statistic of that.

        It is judged by the habit's slopes on the terms `causes` in these rows.
        """
        values, columns, ridge = patients @ habit, patients[:, causes], len(causes) * np.eye(len(causes))
        grams = [columns[rows].T @ columns[rows] for rows in self._pools]
        values -= columns @ np.linalg.solve(sum(grams) + ridge, values @ columns)

        surplus, explained = np.zeros(len(values)), 0.0
        for rows, gram in zip(self._pools, grams, strict=True):
            crossed = values[rows] @ columns[rows]
            slopes = np.linalg.solve(gram + ridge, crossed)
            explained += float(slopes @ crossed)
            surplus[rows] = self.design[rows][:, causes] @ slopes
        by_chance = len(causes) * (len(self._pools) - 1) * values.var()
        return surplus, float(explained / by_chance) if by_chance else 0.0

    def _misfit_between_sites(self) -> tuple[float, int]:
        """The chi-square for the sites' slopes differing on any column, and its degrees of freedom."""
        main, chi_square = self.sample.main, 0.0
        for rows in self._pools:
            design = self.design[rows[:, None], main]
            score = self._residuals[rows] @ design
            chi_square += score @ np.linalg.solve(
                (design.T * self._variances[rows]) @ design + np.eye(len(main)), score
            )
        return chi_square, len(main) * (len(self._pools) - 1)
