"""Which columns do the habits reach? Sites that differ in a habit are an experiment on exactly that.

    indication --> habit --> pressure

Within a site, both the indication and the pressure go with the habit, and nothing tells cause from effect. But
where another site ties the habit more tightly to the outcome, the pressure's contrast follows, by just the slope
that it has on the habit within sites. The indication's contrast stays where it was.

So there are two accounts of each column, and they predict different things. Their Bayes factor, with that of
whether the column goes with the habit at all, gives the chance that it is reached. Sites also differ for reasons
of their own, which both accounts allow for. If the sites share the habit, the factor is near 1 and the doubt stays.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.common.regression import Floats
from ispec_tasks.graph.admg import Nodes
from ispec_tasks.stability.site_moments import BySite, SiteMoments

__all__ = ["Reach", "find_reach"]

CLEARED = 0.15  # taking a reached column for unmoved does several times the harm of the opposite mistake
SEEN = 0.9  # for the report, which then says that it is reached

_SWEEPS = 4  # clearing one column sharpens the test of the others; it rarely takes more than three rounds
_PRIOR_LOG_ODDS = np.log(1 / 2)  # so that a column which goes with the habit starts at even odds
# An unreached column may go with the habit as its causes do, or only through the outcome, or only given the outcome.
_TIES_IF_UNREACHED = (0.5, 0.4, 0.1)
_ONLY_THE_GAPS = 0.05  # how likely a habit is to reach whether a column is measured, against reaching its values
_SLOPE_SPREAD = 0.7  # of an effect, in standard deviations for each of the habit's, before any data
_SLOPE_SLACK = 0.25  # bends and hidden causes make the slope between sites differ by this share from that within
_POORLY_RECORDED = 0.15  # the chance that a habit is; its effects then move about this many times as far:
_FURTHER = 2.5
_LEVELS_AT_MOST = np.log(5)  # case mix moves levels too freely for them to settle the question alone
_NO_VARIANCE = 1e-6  # keeps the covariance invertible


@dataclass(frozen=True)
class Scatter:
    """How much a statistic may differ between sites for reasons of their own, in standard deviations."""

    spreads: tuple[float, ...]
    chances: tuple[float, ...]

    def log_likelihood(self, seen: BySite, variance: float, along: Floats | None = None) -> float:
        """Of one column's values around a common mean. `along` are directions with standard normal multiples."""
        n_sites = len(seen.precisions)
        weights = 1 / (variance * (1 / seen.precisions + np.square(self.spreads)[:, None]))
        columns = np.column_stack([np.ones(n_sites), np.zeros((n_sites, 0)) if along is None else along, seen.values])
        products = (weights[:, None, :] * columns.T) @ columns
        free = np.arange(1, columns.shape[1] - 1)
        products[:, free, free] += 1
        gram, moments = products[:, :-1, :-1], products[:, :-1, -1:]
        misfit = products[:, -1, -1] - (moments * np.linalg.solve(gram, moments)).sum(axis=(1, 2))
        by_spread = (np.log(weights).sum(axis=1) - np.linalg.slogdet(gram)[1] - misfit) / 2
        return float(np.logaddexp.reduce(by_spread + np.log(self.chances)))


# A contrast has no reason to differ unless a mechanism or the case mix does. A habit's may differ by any amount.
CONTRASTS = Scatter((0, 0.025, 0.05, 0.1, 0.2, 0.5, 2), (0.4, 0.2, 0.18, 0.13, 0.065, 0.02, 0.005))
_LEVELS = Scatter((0, 0.05, 0.1, 0.2, 0.5, 1.5), (0.2, 0.15, 0.2, 0.2, 0.2, 0.05))
_HABITS = Scatter((0, 0.05, 0.15, 0.4, 1, 3, 10), (1 / 7,) * 7)


@dataclass(frozen=True)
class Reach:
    chances: Mapping[str, float]  # for each column, that one of the habits reaches it

    @property
    def cleared(self) -> Nodes:
        return self.below(CLEARED)

    @property
    def seen(self) -> Nodes:
        return frozenset(self.chances) - self.below(SEEN)

    @property
    def in_doubt(self) -> Nodes:
        return self.below(SEEN) - self.cleared

    def below(self, chance: float) -> Nodes:
        return frozenset(name for name, own in self.chances.items() if own < chance)


def find_reach(
    moments: SiteMoments, habits: Collection[str], features: Collection[str], known_unmoved: Collection[str] = ()
) -> Reach:
    """Each of the `features` is tested given the `known_unmoved` columns and those that are cleared."""
    habit_columns = moments.columns_of(habits)

    def chance_of(name: str, cleared: Collection[str]) -> float:
        given = moments.columns_of({*known_unmoved, *cleared} - {name})
        own = moments.positions[name]
        if not own or not habit_columns:
            return 0.0
        factors = [_log_factor(moments, column, habit_columns, given + own[:i]) for i, column in enumerate(own)]
        weights = np.where(moments.marks_gaps[own], _ONLY_THE_GAPS, 1.0)
        return float(special.expit(_PRIOR_LOG_ODDS + special.logsumexp(factors, b=weights / weights.sum())))

    chances = {name: chance_of(name, ()) for name in features}
    for _ in range(_SWEEPS):
        before = Reach(chances).cleared
        cleared: set[str] = set()
        for name in sorted(features, key=lambda name: (round(chances[name], 9), name)):
            chances[name] = chance_of(name, cleared)
            if chances[name] < CLEARED:
                cleared.add(name)
        for name in sorted(set(features) - cleared):
            chances[name] = chance_of(name, cleared)
        if Reach(chances).cleared == before:
            break
    return Reach({**chances, **dict.fromkeys(known_unmoved, 0.0)})


@dataclass(frozen=True)
class _Association:
    """The regression of one column on the habits, within sites and given the cleared columns."""

    weights: Floats  # from all columns to the residuals of this one, and then of the habits
    covariance: Floats  # of those residuals
    unexplained: float
    slopes: Floats
    uncertainty: Floats  # the slopes' covariance
    log_factor: float  # for some slope against none


def _associate(moments: SiteMoments, columns: list[int], given: list[int], *, given_outcome: bool) -> _Association:
    weights = moments.partial_out(columns, given, given_outcome=given_outcome)
    exact = weights.T @ (moments.within if given_outcome else moments.within_site) @ weights
    covariance = exact + _NO_VARIANCE * np.eye(len(exact))
    shared = covariance[1:, 0]
    unexplained = max(covariance[0, 0] - shared @ np.linalg.solve(covariance[1:, 1:], shared), _NO_VARIANCE)
    score, information = (moments.n_rows * part / unexplained for part in (shared, exact[1:, 1:]))
    uncertainty = np.linalg.inv(information + np.eye(len(shared)) / _SLOPE_SPREAD**2)
    slopes = uncertainty @ score
    log_factor = (score @ slopes + np.linalg.slogdet(uncertainty / _SLOPE_SPREAD**2)[1]) / 2
    return _Association(weights, covariance, unexplained, slopes, uncertainty, float(log_factor))


def _log_factor(moments: SiteMoments, column: int, habits: list[int], given: list[int]) -> float:
    """The log Bayes factor of 'reached' against 'not reached'."""
    within, overall = (_associate(moments, [column, *habits], given, given_outcome=flag) for flag in (True, False))
    by_association = -special.logsumexp([0, -within.log_factor, -overall.log_factor], b=_TIES_IF_UNREACHED)
    by_contrasts = _between_sites(within, moments.contrasts, CONTRASTS)
    by_levels = np.clip(_between_sites(within, moments.levels, _LEVELS), -_LEVELS_AT_MOST, _LEVELS_AT_MOST)
    return float(by_association + by_contrasts + by_levels)


def _between_sites(association: _Association, statistic: BySite, scatter: Scatter) -> float:
    """The log Bayes factor of the column's following the habits between sites, against its staying put."""
    if len(statistic.precisions) < 2:
        return 0.0
    slopes, covariance, precisions = association.slopes, association.covariance, statistic.precisions
    values = statistic.times(association.weights).values
    own, pushed, variance = values[:, 0], values[:, 1:] @ slopes, covariance[0, 0]
    slack = values[:, 1:] @ np.linalg.cholesky(association.uncertainty + _SLOPE_SLACK**2 * np.outer(slopes, slopes))
    as_effect = scatter.log_likelihood(BySite(own - pushed, precisions), association.unexplained, slack)
    # A habit that is recorded with noise or gaps moves its effects further than its slope on them suggests.
    beyond = scatter.log_likelihood(BySite(own - _FURTHER * pushed, precisions), variance, (_FURTHER - 1) * pushed)
    as_effect = float(special.logsumexp([as_effect, beyond], b=[1 - _POORLY_RECORDED, _POORLY_RECORDED]))
    as_unmoved = scatter.log_likelihood(BySite(own, precisions), variance)
    # If it is not reached, it may explain some of the habits' own differences.
    explained = float(slopes @ covariance[1:, 1:] @ slopes)
    if explained > 100 * _NO_VARIANCE * variance:
        back = slopes @ covariance[1:, 0] / variance
        left = max(explained - back**2 * variance, _NO_VARIANCE * explained)
        as_effect += _HABITS.log_likelihood(BySite(pushed, precisions), explained)
        as_unmoved += _HABITS.log_likelihood(BySite(pushed - back * own, precisions), left, _SLOPE_SLACK * back * own)
    return as_effect - as_unmoved
