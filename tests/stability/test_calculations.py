"""The stage's parts against independent calculations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from sklearn.metrics import roc_auc_score
from statsmodels.stats.meta_analysis import combine_effects

from ispec_tasks import Knowledge
from ispec_tasks.fitting import Additive
from ispec_tasks.stability import HabitModel, Sample
from ispec_tasks.stability.reach import regress_out
from ispec_tasks.stability.sample import log_likelihoods
from ispec_tasks.stats import Outcome, SiteStats, Strata, auroc, kind_of, variance_between
from tests.support.tables import cohort_of


def test_the_weighted_auroc_is_scikit_learns(rng):
    outcomes, scores, weights = rng.integers(2, size=500), rng.integers(20, size=500), rng.random(500)
    assert auroc(outcomes, scores, weights) == pytest.approx(roc_auc_score(outcomes, scores, sample_weight=weights))


def test_the_sites_likelihood_is_a_gaussian_density(rng):
    values, variances, spreads = rng.normal(size=5), rng.uniform(0.02, 0.2, 5), np.array([0.0, 0.4, 2.0])
    # A very wide prior on the common mean stands in for a flat one.
    expected = [stats.multivariate_normal(cov=np.diag(variances + s**2) + 1e6).logpdf(values) for s in spreads]
    np.testing.assert_allclose(
        np.diff(log_likelihoods(values[:, None], variances, spreads)[0]), np.diff(expected), 1e-4
    )


def test_the_variance_between_sites_is_statsmodels(rng):
    values, variances = rng.normal(size=7), rng.uniform(0.02, 0.2, 7)
    assert variance_between(values, 1 / variances) == pytest.approx(combine_effects(values, variances, "dl").tau2)


def test_residuals_from_the_precision_are_those_of_a_regression(rng):
    columns = rng.normal(size=(500, 6)) @ rng.normal(size=(6, 6))
    weights, covariance = regress_out(np.linalg.inv(columns.T @ columns / 500), [1], [3, 4])
    expected = sm.OLS(columns[:, 1], columns[:, [0, 2, 5]]).fit().resid
    np.testing.assert_allclose(columns @ weights[0], expected, atol=1e-8)
    assert covariance[0, 0] == pytest.approx(np.mean(expected**2))


def test_contrasts_are_differences_of_means_and_gaps_are_no_shift(rng):
    site, y = np.repeat([0, 1], 20_000), rng.integers(2, size=40_000)
    whole = (1 + site) * y + 3 * site + rng.normal(size=40_000)
    patchy = np.where(rng.random(40_000) < 0.6 * site, np.nan, y + rng.normal(size=40_000))
    strata, matrix = Strata.of(site, Outcome(y * 1.0, kind_of(True))), np.column_stack([whole, patchy])
    split = SiteStats.of(strata, matrix, strata.decompose(matrix))
    means = pd.Series(whole).groupby([site, y]).mean().unstack()
    np.testing.assert_allclose(split.contrasts[0] + split.deviations[:, 0], means[1] - means[0])
    np.testing.assert_allclose(split.deviations[:, 1], 0, atol=0.03)


@pytest.mark.parametrize("price", [0.0, 0.03, 0.3])
@pytest.mark.parametrize("is_binary", [True, False])
def test_the_additive_fit_is_the_minimum_of_its_loss(rng, is_binary, price):
    site, design = rng.integers(3, size=2000), rng.normal(size=(2000, 4))
    signal = design @ [1.0, -0.5, 0.8, 0.0] + site + rng.logistic(size=2000)
    strata = Strata.of(site, Outcome((signal > 1) * 1.0 if is_binary else signal, kind_of(is_binary)))
    factor = np.array([[1.0, 0], [0, 0], [0.5, 0.5], [0, 0]])

    def loss(numbers):
        slopes, scores = numbers[:4], design @ numbers[:4] + numbers[4:][site]
        y = strata.outcome.values
        rows = np.logaddexp(0, scores) - y * scores if is_binary else (y - scores) ** 2 / 2
        return rows.sum() + slopes @ slopes / 2 + price * 2000 * np.sqrt(np.sum((slopes @ factor) ** 2) + 1e-8)

    expected = optimize.minimize(loss, np.full(7, 0.1), method="BFGS").x[:4]
    found = Additive(design, strata).fit(np.eye(4), doubt=factor @ factor.T, price=price).slopes
    np.testing.assert_allclose(found, expected, atol=0.015)


def test_a_score_s_exposure_is_its_slope_on_the_habit_given_the_unreached(rng):
    site, y = np.repeat([0, 1, 2], 6000), rng.integers(2, size=18_000)
    cause, first, second = rng.normal(size=(3, 18_000))
    habit = cause + (0.2 + site) * y + first
    table = pd.DataFrame({"cause": cause, "habit": habit, "effect": habit + y + second, "site": site, "y": y})
    sample = Sample(cohort_of(table, "y", "site").encoded(), "y", ["cause", "habit", "effect"])
    model = HabitModel(sample, ["habit"], Knowledge())
    assert model.chances["effect"] > 0.99 and model.chances["cause"] < 0.01
    for score in (table["effect"], 0.5 * table["effect"] + table["cause"], table["effect"] - table["habit"]):
        slope = smf.ols("score ~ habit + cause + C(site) * y", table.assign(score=score)).fit().params["habit"]
        # Given its cause, the habit has a standard deviation of 1.
        assert np.linalg.norm(model.exposure(score.to_numpy()).direction) == pytest.approx(abs(slope), abs=0.04)
