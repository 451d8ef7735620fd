"""The sites' covariances, against a system whose moves are known."""

import numpy as np
import pytest
from scipy import optimize, stats

from ispec_tasks.stability.moves import MoveFinder
from ispec_tasks.stability.site_covariances import SiteCovariances
from ispec_tasks.stats import Outcome, Strata, kind_of

MOVES = np.array([1.0, 0.0, 0.7, -0.5])  # on the habit, two columns and the outcome


def confounded(rng, n_rows=8000):
    """One hidden cause drives every column, and each site ties the habit to it differently."""
    sites = np.repeat(np.arange(4), n_rows)
    hidden, noise = rng.normal(size=len(sites)), rng.normal(size=(len(sites), 4))
    habit = np.array([-0.5, 0.5, 1.2, 2])[sites] * hidden + noise[:, 0]
    columns = np.outer(habit, MOVES) + np.outer(hidden, [0, 0.8, -0.6, 1]) + noise * [0, 1, 1, 1]
    return columns + rng.normal(size=(4, 4))[sites], sites


def covariances_of(columns, sites, *, is_binary=False):
    return SiteCovariances.of(columns, strata := Strata(sites, Outcome(columns[:, -1], kind_of(is_binary)))), strata


def test_the_moves_are_found_whatever_is_hidden(rng):
    moves = MoveFinder(covariances_of(*confounded(rng))[0], habits=[0]).find(unmoved=[])
    np.testing.assert_allclose(moves.slopes[:, 0], MOVES, atol=0.03)
    assert moves.misfit.ratio < 2


def test_an_effect_on_an_event_is_found_in_its_log_odds(rng):
    columns, sites = confounded(rng)
    columns[:, -1] = columns[:, -1] > 0
    covariances, strata = covariances_of(columns, sites, is_binary=True)
    finder = MoveFinder(covariances, habits=[0]).on_log_odds(columns[:, :-1], strata)
    free, unmoved = finder.find(unmoved=[]), finder.find(unmoved=[3])
    np.testing.assert_allclose(free.slopes[:3, 0], MOVES[:3], atol=0.05)
    assert free.slopes[3, 0] < -0.2
    assert unmoved.misfit.chi_square > free.misfit.chi_square + 50

    def half_chi_square(values):
        return finder._likelihood(values[:4, None], values[4:])[0]

    at = np.append(MOVES, [0.1, -0.2, 0, 0.3])
    _, by_slopes, by_scales = finder._likelihood(at[:4, None], at[4:])
    np.testing.assert_allclose(np.append(by_slopes, by_scales), optimize.approx_fprime(at, half_chi_square), atol=0.05)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_regression_that_all_sites_share_misfits_by_chance_alone(rng, has_gaps):
    def misfit():
        sites = np.repeat(np.arange(4), 400)
        columns = rng.normal(size=(len(sites), 3)) * np.array([0.6, 1, 1.5, 2])[sites, None]
        columns[:, -1] = columns[:, 0] + sites + rng.normal(size=len(sites))
        columns[rng.random(len(sites)) < has_gaps * 0.15 * sites, 1] = np.nan
        return covariances_of(columns, sites)[0].misfit(-1, np.eye(3)[:2], kurtosis=3)

    misfits = [misfit() for _ in range(200)]
    p_values = stats.chi2.sf([own.chi_square for own in misfits], misfits[0].freedom)
    assert np.mean(p_values < 0.05) < 0.1
    assert np.mean([own.ratio for own in misfits]) > 0.7
