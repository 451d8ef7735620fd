"""Sites' levels, against a mixed model's own equations and against worlds whose levels are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from ispec_tasks.stats import BINARY, CONTINUOUS, Z_90, Outcome, measure_levels, pool_levels


def test_many_sites_give_the_shrinkage_of_the_true_spread(rng):
    variances = rng.uniform(0.01, 0.5, 3000)
    values = rng.normal(0.3, np.sqrt(0.4**2 + variances))
    pooled = pool_levels(values, variances)
    assert (pooled.typical, pooled.spread) == pytest.approx((0.3, 0.4), abs=0.03)
    np.testing.assert_allclose(pooled.levels, 0.3 + (values - 0.3) * 0.16 / (0.16 + variances), atol=0.08)


def test_a_few_sites_agree_with_sampling_from_the_prior(rng):
    values, variances = np.array([-0.4, 0.1, 0.5]), np.array([0.04, 0.09, 0.02])
    taus, means = stats.halfcauchy.rvs(scale=0.25, size=400_000, random_state=rng), rng.uniform(-4, 4, 400_000)
    weights = stats.norm.pdf(values, means[:, None], np.sqrt(variances + taus[:, None] ** 2)).prod(axis=1)
    pooled = pool_levels(values, variances)
    assert pooled.typical == pytest.approx(np.average(means, weights=weights), abs=0.01)
    is_inside = np.abs(rng.normal(means, taus) - pooled.typical) < Z_90 * pooled.spread
    assert np.average(is_inside, weights=weights) == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("n_sites", [3, 6, 20])
@pytest.mark.parametrize("tau", [0.05, 0.5])
def test_the_range_holds_the_next_site(rng, n_sites, tau):
    held = []
    for _ in range(200):
        pooled = pool_levels(rng.normal(0, np.hypot(tau, 0.1), n_sites), np.full(n_sites, 0.01))
        held.append(abs(rng.normal(0, tau) - pooled.typical) < Z_90 * pooled.spread)
    assert np.mean(held) >= 0.8


@pytest.mark.parametrize("kind", [BINARY, CONTINUOUS])
@pytest.mark.parametrize("n_stays", [1, 4])
def test_each_variance_is_that_of_its_value_with_weights_and_repeated_stays(rng, kind, n_stays):
    truth, sites = rng.normal(0, 0.6, 300), np.repeat(np.arange(300), 200)
    scores = rng.normal(-1, 1, len(sites))
    noise = rng.logistic(size=len(sites))
    outcomes = (noise < scores + truth[sites]) * 1.0 if kind.has_classes else scores + truth[sites] + noise
    rows = np.repeat(np.arange(len(sites)), n_stays)
    outcome = Outcome(outcomes, kind, rng.uniform(1, 5, len(sites))).take(rows)
    values, variances = measure_levels(outcome, scores[rows], sites[rows], rows)
    assert np.std((values - truth) / np.sqrt(variances)) == pytest.approx(1, abs=0.12)


def test_a_site_with_no_events_gets_a_finite_level(rng):
    sites = np.repeat([0, 1, 2], [2000, 2000, 30])
    outcome = Outcome((rng.random(len(sites)) < expit(-2)) * (sites < 2) * 1.0, BINARY)
    levels = pool_levels(*measure_levels(outcome, np.full(len(sites), -2.0), sites, np.arange(len(sites)))).levels
    assert -0.5 < levels[2] < levels[:2].mean()
