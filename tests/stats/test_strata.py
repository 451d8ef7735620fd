"""A column's contrasts and residuals are those of a weighted regression at each site, on the rows that have it."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from ispec_tasks.stats import Outcome, Strata, kind_of


@pytest.mark.parametrize("is_binary", [True, False])
def test_the_residuals_are_a_regressions(rng, is_binary):
    sites, weights = rng.integers(3, size=300), rng.uniform(0.5, 2, 300)
    values = rng.integers(2, size=300) * 1.0 if is_binary else rng.normal(size=300)
    matrix = rng.normal(size=(300, 3)) + np.outer(values * sites, [0, 1, 2])
    matrix[rng.random(matrix.shape) < 0.3] = np.nan
    matrix[(sites == 0) & (values != values[sites == 0][0]), 2] = np.nan  # there it has a single outcome
    residuals = Strata.of(sites, Outcome(values, kind_of(is_binary), weights)).decompose(matrix).residuals

    expected = np.zeros_like(matrix)
    for site, column in np.ndindex(3, 3):
        if (rows := (sites == site) & ~np.isnan(matrix[:, column])).any():
            line = LinearRegression().fit(values[rows, None], matrix[rows, column], weights[rows])
            expected[rows, column] = matrix[rows, column] - line.predict(values[rows, None])
    np.testing.assert_allclose(residuals, expected, atol=1e-9)
