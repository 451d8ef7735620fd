"""Does a habit cause the outcome, or only follow it?

    indication --> treatment --> outcome              [severity] --> outcome
                                                          '--------> treatment

On the left, the ordinary model is stable. On the right it is not, though within one site the two look alike. But
where a site treats the same patients more, the outcome follows only on the left. So each site's own policy is an
instrument [Hausman 1978]. It splits the ordinary model's slope on the habit into an *effect*, which a change in the
habit would bear out, and a *bias*, which it would not. A treatment that is given to the sickest and also changes
their fate has both, and then no model is exactly stable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.common.regression import Floats, fit_linear
from ispec_tasks.stability.habits import Habit
from ispec_tasks.stability.outcome_shifts import MARGIN, SIGNIFICANT, Difference, OutcomeFit, difference_in, fit_outcome
from ispec_tasks.stability.site_moments import SiteMoments

__all__ = ["Role", "find_role"]

_LEAST_POLICY = 0.003  # of the habit's variance; case mix acting on a bent policy can imitate less
_LEAST_LEVELS = 0.01  # likewise, for how common it is
_ROWS_PER_SLOPE = 10  # the usual floor for a regression
_OWN_LEVELS = 0.1  # the sites' outcomes differ by at least this for reasons of their own, in log-odds
_STILL = 0.15  # columns whose covariances move less than this share of the habit's with them are not its effects
_SURELY_REACHED = 0.995  # the causes of a strong treatment can get a chance of 0.99
_CONVINCING = float(-special.ndtri(SIGNIFICANT))
_HALF = 0.5  # with less bias than effect, using the habit errs less than ignoring it


@dataclass(frozen=True)
class Role:
    """What the sites show of one habit. By default, nothing."""

    has_effect: bool = False
    has_bias: bool = False
    is_input: bool = False  # the effect outweighs the bias, so the habit is best used like any other column
    is_tested: bool = False  # a bias as large as the effect would have shown


def find_role(habit: Habit, ordinary: OutcomeFit, chances: Mapping[str, float]) -> Role:
    """`ordinary` has all the features as inputs. `chances` are those of the columns that the habit may reach."""
    moments = ordinary.moments
    if not habit.columns or not habit.varies_within:
        return Role()
    link = ordinary.slopes_differ(moments.scores[:, habit.columns])
    # A habit that followed the outcome would make the model's slopes differ by about this much.
    expected = habit.contrasts.excess_at_least * min(ordinary.information_left, 1.0) if habit.differs else 0.0
    link_differs = bool(expected) and link.p_value <= SIGNIFICANT
    if link_differs and link.excess > _HALF**2 * expected:
        return Role(has_bias=True)

    causes = _possible_causes(moments, habit, chances)
    given = moments.columns_of(causes)
    own_part = moments.partial_out(habit.columns, given)
    slopes = fit_linear(moments.residuals @ own_part, ordinary.score)
    if not slopes.any():
        return Role()
    without = fit_outcome(moments, causes, kind=ordinary.kind)
    policy = _policy(moments, moments.scores[:, habit.columns] @ slopes, given)
    if policy is not None:
        effect, bias = (_Share(*fit.score_along(policy)) for fit in (without, ordinary))
        has_effect = abs(effect.z) > _CONVINCING
        is_input = has_effect and abs(bias.value) < abs(effect.value) + bias.error
        is_tested = is_input and abs(bias.value) + MARGIN * bias.error < _HALF * max(abs(effect.value), 1)
        return Role(has_effect, link_differs or abs(bias.z) > _CONVINCING, is_input, is_tested)
    # The two weaker instruments choose the model, but are too easily fooled by case mix to count as a test.
    is_steady = link.excess_at_most < _HALF**2 * expected
    if not link_differs and (is_steady or _levels_follow(without, ordinary, own_part @ slopes[:, None])):
        return Role(is_input=True)
    return Role(has_bias=link_differs)


@dataclass(frozen=True)
class _Share:
    """How far a model's residuals follow a policy, as a share of the ordinary model's slope on the habit."""

    score: float
    information: float

    @property
    def value(self) -> float:
        return self.score / self.information

    @property
    def error(self) -> float:
        return 1 / math.sqrt(self.information)

    @property
    def z(self) -> float:
        return self.value / self.error


def _possible_causes(moments: SiteMoments, habit: Habit, chances: Mapping[str, float]) -> list[str]:
    """Columns whose covariances with each other stay put while the habit's with them change.

    Their contrasts cannot say this, since a habit that changes the outcome moves the contrasts of its causes too.
    """
    cells, names = moments.cells, sorted(name for name in chances if moments.positions[name])
    if not names:
        return []
    centred = cells.centred(moments.undiluted)
    columns = moments.columns_of(names)
    with_habit = np.hstack([cells.site_sums(centred[:, columns] * own[:, None]) for own in centred[:, habit.columns].T])
    expected = np.outer(cells.rows, with_habit.sum(axis=0)) / moments.n_rows
    deviations = (with_habit - expected) / np.sqrt(cells.rows)[:, None]
    # One number for each site, along which the habit's covariances differ most.
    strengths = (np.linalg.svd(deviations, full_matrices=False)[0][:, 0] / np.sqrt(cells.rows))[cells.sites]
    z_squared = ((centred.T * (strengths - strengths.mean())) @ centred) ** 2

    def excess(rows: list[int], among: list[int]) -> float:
        return float((z_squared[np.ix_(rows, among)] - 1 - np.equal.outer(rows, among)).sum())

    def is_still(kept: list[str]) -> bool:
        columns = moments.columns_of(kept)
        allowed = _STILL**2 * 2 * excess(habit.columns, columns) + 2 * _CONVINCING * len(columns)
        return excess(columns, columns) <= allowed

    def pruned(suspicion: Callable[[str, list[int]], float]) -> list[str]:
        kept = [name for name in names if chances[name] < _SURELY_REACHED]
        while kept and not is_still(kept):
            columns = moments.columns_of(kept)
            kept.remove(max(kept, key=lambda name: suspicion(name, columns)))
        return kept

    # A covariance that moves does not say which of its two columns is the effect, so three guesses compete.
    guesses = (
        lambda name, columns: chances[name] * excess(moments.positions[name], columns),
        lambda name, columns: chances[name],
        lambda name, columns: float(np.abs(moments.within[np.ix_(moments.positions[name], habit.columns)]).max()),
    )
    return max(map(pruned, guesses), key=lambda kept: excess(habit.columns, moments.columns_of(kept)))


def _policy(moments: SiteMoments, habit: Floats, given: list[int]) -> Floats | None:
    """How much more of the habit each patient gets than at the average site, if the sites differ enough in that.

    It comes from each site's slopes on the `given` columns within outcome, since following the outcome is no policy.
    """
    if not given:
        return None
    cells, columns = moments.cells, moments.residuals[:, given]
    own, squares = np.split(cells.split(np.column_stack([habit, moments.scores[:, given] ** 2]))[2], [1], axis=1)
    pooled = np.column_stack([columns, squares])
    left = own[:, 0] - pooled @ fit_linear(pooled, own[:, 0])
    surplus, centred = np.zeros(moments.n_rows), cells.centred(moments.scores[:, given])
    explained, sites = 0.0, np.flatnonzero(cells.rows >= _ROWS_PER_SLOPE * len(given))
    for site in sites:
        rows = cells.sites == site
        slopes = fit_linear(columns[rows], left[rows])
        surplus[rows] = centred[rows] @ slopes
        explained += float(left[rows] @ columns[rows] @ slopes)
    # The pooled slopes take their degrees of freedom from all the rows, those of small sites too.
    freedom = len(given) * (len(sites) - cells.rows[sites].sum() / moments.n_rows)
    difference = Difference(explained / max(float(left.var()), 1e-12), round(freedom))
    # A noisy policy leans towards the plain association, so it must be mostly signal.
    is_strong = difference.excess_at_least > max(_LEAST_POLICY * moments.n_rows, difference.freedom)
    return surplus if len(sites) > 1 and is_strong else None


def _levels_follow(without: OutcomeFit, ordinary: OutcomeFit, own_part: Floats) -> bool:
    """Whether the habit is more common at some sites, and that alone explains why their outcomes differ."""
    moments = ordinary.moments
    levels = moments.levels.times(own_part)
    difference = difference_in(levels, np.diag(own_part.T @ moments.within @ own_part))
    if len(levels.precisions) < 3 or difference.excess_at_least < _LEAST_LEVELS * moments.n_rows:
        return False
    precisions = 1 / (1 / ordinary.intercepts.precisions + _OWN_LEVELS**2)

    def scatter(fit: OutcomeFit) -> float:
        values = fit.intercepts.values[:, 0]
        return float(precisions @ (values - np.average(values, weights=precisions)) ** 2)

    return scatter(without) - scatter(ordinary) > _CONVINCING**2 * max(scatter(ordinary) / (len(precisions) - 1), 1)
