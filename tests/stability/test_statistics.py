"""The stage's parts against independent calculations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.metrics import roc_auc_score

from ispec_tasks import simulate_ward
from ispec_tasks.common.ranking import auroc
from ispec_tasks.outcomes import kind_of
from ispec_tasks.stability.outcome_shifts import fit_outcome
from ispec_tasks.stability.reach import Scatter
from ispec_tasks.stability.reversal import reversing_weights
from ispec_tasks.stability.sample import take_sample
from ispec_tasks.stability.site_moments import BySite
from ispec_tasks.stability.threats import rank_threats
from tests.support.tables import cohort_of


def test_the_weighted_auroc_is_scikit_learns(rng):
    outcomes, scores, weights = rng.integers(2, size=500), rng.integers(20, size=500), rng.random(500)
    assert auroc(outcomes, scores, weights) == pytest.approx(roc_auc_score(outcomes, scores, sample_weight=weights))


def test_a_bayes_factor_is_a_ratio_of_gaussian_densities(rng):
    values, precisions, along = rng.normal(size=5), rng.uniform(5, 50, 5), rng.normal(size=(5, 2))
    scatter, seen = Scatter((0.0, 0.4), (0.7, 0.3)), BySite(values, precisions)

    def density(extra):
        # A very wide prior on the common mean stands in for a flat one.
        covariances = [2 * np.diag(1 / precisions + spread**2) + extra + 1e6 for spread in scatter.spreads]
        return np.dot(scatter.chances, [stats.multivariate_normal(cov=cov).pdf(values) for cov in covariances])

    found = scatter.log_likelihood(seen, 2.0, along) - scatter.log_likelihood(seen, 2.0)
    assert found == pytest.approx(np.log(density(along @ along.T) / density(0)), abs=1e-3)


def small_table(rng, slopes, is_binary):
    site = np.repeat(np.arange(len(slopes)), 1500)
    x, z = rng.integers(2, size=(2, len(site)))
    y = np.array(slopes)[site] * x + 0.5 * z + 0.3 * site + rng.logistic(size=len(site))
    return pd.DataFrame({"x": x, "z": z, "site": site, "y": (y > 1).astype(int) if is_binary else y})


@pytest.mark.parametrize("is_binary", [True, False])
def test_the_test_of_slopes_agrees_with_a_likelihood_ratio(rng, is_binary):
    table = small_table(rng, [0.2, 0.6, 0.9], is_binary)
    moments = take_sample(cohort_of(table, "y", "site")).moments
    found = fit_outcome(moments, ["x", "z"], kind=kind_of(is_binary)).slopes_differ(
        moments.scores[:, moments.positions["x"]]
    )
    model = smf.logit if is_binary else smf.ols
    common, own = (model(formula, table).fit().llf for formula in ("y ~ C(site) + x + z", "y ~ C(site) * x + z"))
    assert (found.statistic, found.freedom) == (pytest.approx(2 * (own - common), rel=0.1), 2)


@pytest.mark.parametrize("is_binary", [True, False])
def test_the_weights_reverse_a_habit_and_spare_its_cause(rng, is_binary):
    cause, noise, y = rng.normal(size=(3, 100_000))
    y = (y > 0.5).astype(float) if is_binary else y
    table = pd.DataFrame({"cause": cause, "habit": 0.3 * y + cause + noise, "y": y})
    weights = reversing_weights(cohort_of(table, "y", None).preprocess()[1], "y", ["habit"], ["cause"])
    slopes = smf.wls("habit ~ y + cause", table, weights=weights).fit().params
    assert slopes[["y", "cause"]].tolist() == pytest.approx([-0.3, 1], abs=0.04)
    assert np.cov(cause, y, aweights=weights)[:, 1] == pytest.approx([0, y.var()], abs=0.03)


def test_gaps_that_differ_by_site_leave_a_contrast_alone(rng):
    site, y = np.repeat([0, 1], 20_000), rng.integers(2, size=40_000)
    lab = np.where(rng.random(40_000) < 0.6 * site, np.nan, y + rng.normal(size=40_000))
    contrasts = take_sample(cohort_of(pd.DataFrame({"lab": lab, "y": y, "site": site}), "y", "site")).moments.contrasts
    assert contrasts.values[1, 0] == pytest.approx(contrasts.values[0, 0], rel=0.08)


@pytest.mark.parametrize("seed", range(200, 205))
def test_the_habit_is_ranked_first_with_what_it_moves(seed):
    ward = simulate_ward(seed)
    first, *others = rank_threats(cohort_of(ward.training, "y", "site"))
    assert (first.variable, first.is_likely_habit) == ("habit", True)
    assert set(first.affects) >= set(ward.descendants)
    assert sum(threat.is_likely_habit for threat in others) <= 1


def test_case_mix_is_no_threat(rng):
    table = small_table(rng, [0.6, 0.6, 0.6], is_binary=False)
    table["age"] = rng.normal(size=len(table)) + 2 * table["site"]
    table["y"] += table["age"]
    assert not any(threat.is_likely_habit for threat in rank_threats(cohort_of(table, "y", "site")))
