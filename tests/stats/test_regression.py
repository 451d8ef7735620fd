import numpy as np
import pytest
import statsmodels.api as sm

from ispec_tasks.stats import fit_linear, fit_logistic


@pytest.mark.parametrize("n_classes", [2, 4])
def test_logistic_regression_agrees_with_statsmodels(rng, n_classes):
    design = sm.add_constant(rng.normal(size=(800, 3)))
    classes = (design @ rng.normal(size=(4, n_classes)) + rng.gumbel(size=(800, n_classes))).argmax(axis=1)
    fit, expected = fit_logistic(design, classes, n_classes), sm.MNLogit(classes, design).fit(disp=False)
    np.testing.assert_allclose(fit.coefficients, expected.params, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(expected.llf)
    assert not fit.separated


def test_a_level_with_one_class_counts_as_separation(rng):
    is_rare = np.arange(300) < 6
    classes = np.where(is_rare, 0, rng.integers(2, size=300))
    assert fit_logistic(sm.add_constant(is_rare * 1.0), classes).separated


def test_collinear_columns_still_give_the_least_squares_prediction(rng):
    x, y = rng.normal(size=(2, 100))
    design = np.column_stack([np.ones(100), x, 2 * x])
    np.testing.assert_allclose(design @ fit_linear(design, y), design @ np.linalg.lstsq(design, y)[0], atol=1e-8)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_repeated_row_counts_as_its_copies(rng, n_classes):
    design, classes = sm.add_constant(rng.normal(size=(60, 2))), rng.integers(n_classes, size=60)
    repeats = rng.integers(1, 30, size=60)
    fit = fit_logistic(design, classes, n_classes, repeats=repeats)
    expected = sm.MNLogit(classes.repeat(repeats), design.repeat(repeats, axis=0)).fit(disp=False)
    np.testing.assert_allclose(fit.coefficients, expected.params, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(expected.llf)
