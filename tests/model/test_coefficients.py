"""A regression's table, against scikit-learn's fit and against many samples of a known world."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from ispec_tasks import ISpecClassifier, ISpecRegressor
from ispec_tasks.model import coefficients_of

TRUTH = pd.Series({"age": 0.04, "route = emergency": 0.7, "sex": -0.3})


def sample(rng, n_rows, *, is_binary):
    route = rng.choice(["elective", "emergency"], n_rows)
    X = pd.DataFrame({"age": rng.normal(65, 12, n_rows), "route": route, "sex": rng.choice([1, 2], n_rows)})
    design = pd.get_dummies(X, prefix_sep=" = ")[TRUTH.index].astype(float)
    latent = design @ TRUTH - 3 + rng.logistic(size=n_rows)
    return X, design, (latent > 0) * 1 if is_binary else latent


def table_of(X, y, *, is_binary, learner=None, **arguments):
    estimator = (ISpecClassifier if is_binary else ISpecRegressor)(learner, mutable=[])
    return coefficients_of(estimator.fit(X, y, **arguments).model_).set_index("term")


@pytest.mark.parametrize("is_binary", [True, False])
def test_coefficients_and_intervals_are_the_textbook_s_and_count_a_patient_once(rng, is_binary):
    X, design, y = sample(rng, 4000, is_binary=is_binary)
    theirs = (LogisticRegression(C=np.inf, solver="newton-cholesky") if is_binary else LinearRegression()).fit(
        design, y
    )
    variances = theirs.predict_proba(design).prod(axis=1) if is_binary else 1 / np.var(y - theirs.predict(design))
    ones = np.column_stack([np.ones(len(y)), design])
    errors = np.sqrt(np.diag(np.linalg.inv((ones.T * variances) @ ones)))[1:]
    thrice = np.repeat(np.arange(len(y)), 3)
    repeated = table_of(X.iloc[thrice], y.iloc[thrice], is_binary=is_binary, groups=thrice)
    for table in (table_of(X, y, is_binary=is_binary), repeated):
        expected = np.r_[theirs.intercept_, theirs.coef_.ravel()]
        np.testing.assert_allclose(table["coefficient"], expected, rtol=2e-3)
        bounds = table.loc[TRUTH.index, ["lower", "upper"]]
        bounds = np.log(bounds) if is_binary else bounds
        np.testing.assert_allclose(bounds.mean(axis=1), expected[1:], rtol=2e-3)
        np.testing.assert_allclose((bounds["upper"] - bounds["lower"]) / 3.92, errors, rtol=0.06)


@pytest.mark.filterwarnings("ignore")
def test_no_interval_is_given_where_none_is_valid(rng):
    X, _, y = sample(rng, 2000, is_binary=True)
    separated = X.assign(arrest=y * (np.arange(len(y)) < 40))
    for rows in (X[:30], separated):
        table = table_of(rows, y[: len(rows)], is_binary=True)
        assert len(table) > 3 and table["lower"].isna().all()
    assert table_of(X, y, is_binary=True, learner="auto").empty
