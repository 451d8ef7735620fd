import numpy as np
import pandas as pd
import pytest

from ispec_tasks.stats import Outcome, SiteStats, Strata, kind_of


def stats_of(sites, outcomes, weights, matrix):
    strata = Strata(sites, Outcome(outcomes, kind_of(True), weights))
    return SiteStats.of(strata, matrix, strata.decompose(matrix))


@pytest.fixture
def rows(rng):
    sites, outcomes = rng.integers(4, size=2000), rng.integers(2, size=2000).astype(float)
    return sites, outcomes, rng.uniform(0.5, 1.5, 2000), rng.normal(size=(2000, 3)) + (sites * outcomes)[:, None]


def test_the_sites_own_statistics_add_up_to_those_of_all_rows(rows, rng):
    rows[3][rng.random((2000, 3)) < 0.2] = np.nan
    first, *rest = (stats_of(*(values[rows[0] == site] for values in rows)) for site in (2, 0, 3, 1))
    added, pooled = sum(rest, first), stats_of(*rows)
    for name in ("contrasts", "deviations", "noise", "recorded", "within", "balanced", "correlations_within_sites"):
        np.testing.assert_allclose(getattr(added, name), getattr(pooled, name), atol=1e-10, err_msg=name)
    assert max(np.size(values) for values in vars(added).values()) < 20  # however many rows there are


def test_the_covariance_is_that_within_site_and_outcome(rows):
    sites, outcomes, _, matrix = rows
    residuals = matrix - pd.DataFrame(matrix).groupby([sites, outcomes]).transform("mean").to_numpy()
    found = stats_of(sites, outcomes, np.ones(2000), matrix).within
    np.testing.assert_allclose(found, residuals.T @ residuals / 2000, rtol=1e-3)
