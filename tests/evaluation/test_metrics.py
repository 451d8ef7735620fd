import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from sklearn import metrics
from statsmodels.stats.meta_analysis import combine_effects

from ispec_tasks.evaluation.groups import Group
from ispec_tasks.evaluation.meta_analysis import heterogeneity
from ispec_tasks.stats import Interval, Undefined, kind_of
from tests.support.tables import cohort_of


def binary_sample(rng, n_rows):
    score = rng.normal(-1.5, 1.2, n_rows)
    return (rng.random(n_rows) < expit(score)).astype(float), expit(0.8 * score + rng.normal(0.1, 0.5, n_rows))


def continuous_sample(rng, n_rows):
    signal = rng.normal(size=n_rows)
    return signal + rng.normal(size=n_rows), 0.8 * signal + rng.normal(0.2, 0.3, n_rows)


def measured(outcomes, predictions, is_binary=True):
    return kind_of(is_binary).measure(outcomes, predictions, threshold=0.2)


@pytest.mark.parametrize("decimals", [8, 1], ids=["distinct", "tied"])
def test_binary_metrics_agree_with_other_libraries(rng, decimals):
    y, p = binary_sample(rng, 1500)
    p = p.round(decimals).clip(0.01, 0.99)
    slope = sm.Logit(y, sm.add_constant(logit(p))).fit(disp=False, cov_type="HC0")
    (_, false_positives), (_, true_positives) = metrics.confusion_matrix(y, p >= 0.2)
    expected = {
        "auroc": metrics.roc_auc_score(y, p),
        "average_precision": metrics.average_precision_score(y, p),
        "brier": metrics.brier_score_loss(y, p),
        "log_loss": metrics.log_loss(y, p),
        "calibration_slope": slope.params[1],
        "calibration_intercept": sm.GLM(y, np.ones(len(y)), sm.families.Binomial(), offset=logit(p)).fit().params[0],
        "observed_over_expected": y.mean() / p.mean(),
        "net_benefit": (true_positives - false_positives / 4) / len(y),
    }
    found = measured(y, p)
    assert {name: estimate.value for name, estimate in found.items()} == pytest.approx(expected, abs=1e-5)
    assert found["calibration_slope"].interval(np.arange(1500)).error == pytest.approx(slope.bse[1], rel=0.01)


def test_continuous_metrics_agree_with_other_libraries(rng):
    y, p = continuous_sample(rng, 500)
    expected = {
        "mse": metrics.mean_squared_error(y, p),
        "r_squared": metrics.r2_score(y, p),
        "calibration_slope": sm.OLS(y, sm.add_constant(p)).fit().params[1],
        "calibration_intercept": (y - p).mean(),
    }
    assert {name: estimate.value for name, estimate in measured(y, p, False).items()} == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("stays_per_patient", [1, 3])
@pytest.mark.parametrize("sample", [binary_sample, continuous_sample])
def test_intervals_cover_the_truth_95_times_in_100(rng, sample, stays_per_patient):
    is_binary = sample is binary_sample
    headline = "auroc" if is_binary else "mse"

    def estimates(n_patients, copies):
        y, p = sample(rng, n_patients)
        y, p, rival = (np.repeat(values, copies) for values in (y, p, p * rng.uniform(0.5, 1, n_patients)))
        found = measured(y, p, is_binary)
        return found | {"difference": found[headline] - measured(y, rival, is_binary)[headline]}

    truths = estimates(400_000, 1)
    patients = np.repeat(np.arange(600), stays_per_patient)
    draws = [estimates(600, stays_per_patient) for _ in range(500)]
    for name, truth in truths.items():
        intervals = [draw[name].interval(patients) for draw in draws]
        coverage = np.mean([interval.lower <= truth.value <= interval.upper for interval in intervals])
        assert 0.915 <= coverage <= 0.98, name


def test_an_undefined_metric_has_its_reason():
    varied = np.linspace(0.1, 0.9, 10)
    assert measured(np.zeros(10), varied)["auroc"] == Undefined("only one class of the outcome")
    assert measured(np.arange(10.0) % 2, np.full(10, 0.5))["calibration_slope"] == Undefined(
        "the predictions are constant"
    )
    assert "separate" in measured((varied > 0.5) * 1.0, varied)["calibration_slope"].reason
    pair = Group.whole(cohort_of(pd.DataFrame({"died": [0, 1]}), site=None))
    assert "fewer than 5" in pair.measure(varied[:2])["brier"].reason


def test_heterogeneity_agrees_with_statsmodels():
    values, errors = np.array([0.70, 0.78, 0.83, 0.74]), np.array([0.02, 0.01, 0.03, 0.015])
    expected = combine_effects(values, errors**2, method_re="dl")
    found = heterogeneity([Interval(*pair) for pair in zip(values, errors, strict=True)])
    assert (found["tau"].value ** 2, found["i_squared"].value) == pytest.approx((expected.tau2, expected.i2))
    assert found["p_value"].value == pytest.approx(expected.test_homogeneity().pvalue)
