import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import estimator_checks_generator

from ispec_tasks import (
    PAG,
    InputError,
    ISpecClassifier,
    ISpecRegressor,
    Knowledge,
    NoStableDistribution,
    NotIdentifiable,
)
from ispec_tasks.simulation.linear_system import simulate_environment, simulate_sources
from tests.support.graphs import FIGURE_1
from tests.support.tables import clinic

TABLE = clinic().drop(columns="patient")
X, Y = TABLE.drop(columns="died"), TABLE["died"]


def stable(estimator=None, **changes):
    settings = {"mutable": ["lab_time"], "site": "hospital", "knowledge": Knowledge(causes_nothing=["lab_time"])}
    return ISpecClassifier(estimator, **settings | changes)


SCIKIT_LEARN_CHECKS = [
    pytest.param(estimator, check, id=f"{estimator}-{name}")
    for kind in (ISpecClassifier, ISpecRegressor)
    for estimator, check in estimator_checks_generator(kind())
    if "array_api" not in (name := getattr(check, "func", check).__name__)
    # A row of weight 2 is still one patient to the tests of stability, and two copies of it would not be.
    and "sample_weight_equivalence" not in name
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("estimator", "check"), SCIKIT_LEARN_CHECKS)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_with_nothing_mutable_it_is_ordinary_logistic_regression():
    inputs = X[["age", "admission"]]
    design = sm.add_constant(pd.get_dummies(inputs, drop_first=True, dtype=float))
    expected = sm.Logit(Y, design).fit(disp=False).predict(design)
    np.testing.assert_allclose(
        ISpecClassifier(mutable=[]).fit(inputs, Y).predict_proba(inputs)[:, 1], expected, atol=1e-6
    )


def test_the_mutable_variable_and_the_site_are_not_needed_to_predict():
    model = stable().fit(X, Y)
    assert model.given_ == ["admission", "age", "lactate"]
    complete = X.dropna().assign(hospital="New")
    np.testing.assert_array_equal(model.predict_proba(complete[model.given_]), model.predict_proba(complete))


def test_it_works_in_pipelines_and_searches():
    pipeline = make_pipeline(FunctionTransformer(), clone(stable(LogisticRegression(max_iter=500))))
    assert cross_validate(pipeline, X, Y, cv=2, scoring="roc_auc")["test_score"].min() > 0.7
    grid = {"ispecclassifier__estimator__C": [1e-7, 1.0]}
    assert GridSearchCV(pipeline, grid, cv=2, scoring="neg_log_loss").fit(X, Y).best_params_ == dict.fromkeys(grid, 1.0)


@pytest.mark.parametrize("learner", [None, HistGradientBoostingClassifier(max_iter=10), LinearSVC()])
def test_a_rows_prediction_ignores_the_other_rows(learner):
    model = stable(learner).fit(X, Y)
    alone = [model.predict_proba(X.iloc[[row]])[0] for row in range(25)]
    np.testing.assert_allclose(alone, model.predict_proba(X)[:25], rtol=0, atol=1e-12)


def test_a_gap_and_an_unseen_level_are_done_without():
    model = stable().fit(X, Y)
    row = {"age": 70, "admission": "elective", "lactate": 2.0}

    def risk(**changes):
        return model.predict_proba(pd.DataFrame([row | changes]))[0, 1]

    again = stable().fit(X.drop(columns="lactate"), Y).predict_proba(pd.DataFrame([row]))[0, 1]
    assert risk(lactate=np.nan, hospital="New") == risk(lactate=None) == pytest.approx(again, abs=0.01)
    assert risk(admission="airlift") == risk(admission=None)
    assert risk(admission=" EMERGENCY") == risk(admission="emergency") != risk()


def test_one_site_works_from_declared_mutables(rng):
    table = simulate_environment(4, 20_000, rng)
    model = ISpecRegressor(mutable=["X1"], knowledge=Knowledge(cannot_cause=[("X1", "Y")]))
    model.fit(table.drop(columns="Y"), table["Y"])
    shifted = simulate_environment(-5, 20_000, rng)
    assert ((model.predict(shifted) - shifted["Y"]) ** 2).mean() == pytest.approx(0.1275, rel=0.06)


def test_given_skips_the_search():
    table = simulate_sources(2000, seed=0)
    model = ISpecRegressor(Ridge(), mutable=["X1"], pag=PAG.from_edges(FIGURE_1, site="E"), given=["X3"])
    assert model.fit(table.drop(columns="Y"), table["Y"]).estimand_.inputs == ("X3",)


def test_no_stable_distribution_comes_with_advice():
    pag = PAG.from_edges(["lab_time o-> died", "age o-> died"])
    with pytest.raises(NoStableDistribution, match=r"lab_time o-> died(.|\n)*causes_nothing: \[lab_time\]"):
        ISpecClassifier(mutable=["lab_time"], pag=pag).fit(X[["age", "lab_time"]], Y)
    with pytest.raises(NotIdentifiable):
        ISpecClassifier(mutable=["lab_time"], pag=pag, given=["age"]).fit(X[["age", "lab_time"]], Y)


def test_a_copy_of_a_mutable_column_is_not_let_in():
    model = stable().fit(X.assign(a_copy=X["lab_time"]), Y)
    assert "a_copy" not in model.estimand_.inputs
    assert "determined exactly by 'lab_time'" in model.left_out_["a_copy"]


def test_separation_is_reported_and_stays_finite():
    inputs = pd.DataFrame({"x": np.arange(100.0)})
    with pytest.warns(UserWarning, match="light ridge penalty"):
        model = ISpecClassifier().fit(inputs, pd.Series(inputs["x"] > 50, name="y"))
    assert 0 < model.predict_proba(inputs)[50, 1] < 1


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: stable().fit(X, X["admission"].rename("y")), "Make it binary"),
        (lambda: stable().fit(X, Y.mask(Y.index < 3)), "3 missing values"),
        (lambda: stable().fit(TABLE, Y), "Drop it from X"),
        (lambda: stable(Ridge()).fit(X, Y), "needs a scikit-learn classifier"),
        (lambda: stable(mutable=["labtime"]).fit(X, Y), "Did you mean 'lab_time'"),
        (lambda: stable(mutable=["hospital"]).fit(X, Y), "cannot be mutable"),
        (lambda: stable().fit(X, Y).predict(X.drop(columns="age")), "needs the columns 'age'"),
    ],
)
def test_bad_input_is_refused(fit, message):
    with pytest.raises(InputError, match=message):
        fit()
