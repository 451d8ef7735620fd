"""A user's learner fits the same under any global settings, and no saved one gives its patients away."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import config_context
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from ispec_tasks import InputError
from ispec_tasks.fitting import fit_with_estimator, learner_from_settings, reveals_patients
from ispec_tasks.fitting.learner import fit_copy
from ispec_tasks.study import LearnerSettings
from tests.support.tables import cohort_of

INPUTS = list("abcde")


def patients(rng, *, is_binary=True, strength=1.0):
    table = pd.DataFrame(rng.normal(size=(600, 5)), columns=INPUTS)
    score = strength * (table["a"] + table["b"]) - 2
    died = rng.random(600) < expit(score) if is_binary else score + rng.normal(size=600)
    return cohort_of(table.assign(died=died * 1.0, hospital="A")).preprocess()[1]


def fit(rows, estimator):
    return fit_with_estimator(rows, "died", INPUTS, estimator, spread_seed=None)


@pytest.mark.parametrize("is_binary", [True, False])
@pytest.mark.parametrize("name", ["random_forest", "gradient_boosting", "lightgbm"])
def test_a_short_name_hides_its_patients(rng, name, is_binary):
    rows = patients(rng, is_binary=is_binary, strength=0)  # so whatever it can tell, it has remembered
    factor = fit(rows, learner_from_settings(LearnerSettings(name=name), is_binary=is_binary, seed=0).estimator)
    assert not reveals_patients(factor, rows)
    if is_binary:
        assert np.exp(factor.log_probabilities(rows.columns)[1]).max() < 0.5


@pytest.mark.parametrize(
    ("estimator", "strength", "reveals"),
    [
        (RandomForestClassifier(30, random_state=0), 1, True),
        (HistGradientBoostingClassifier(random_state=0), 1, True),
        (make_pipeline(StandardScaler(), DecisionTreeClassifier(random_state=0)), 1, True),
        (ExtraTreesRegressor(10, random_state=0), 1, True),
        (DecisionTreeClassifier(max_depth=2, random_state=0), 1, False),
        (RandomForestClassifier(30, min_samples_leaf=20, random_state=0), 30, False),  # right, and not by rote
    ],
)
def test_a_learner_that_gives_outcomes_back_is_known(rng, estimator, strength, reveals):
    rows = patients(rng, is_binary=not isinstance(estimator, ExtraTreesRegressor), strength=strength)
    assert reveals_patients(fit(rows, estimator), rows) is reveals


@pytest.mark.parametrize("routing", [True, False])
@pytest.mark.parametrize("is_searched", [True, False])
def test_weights_reach_the_last_step(rng, routing, is_searched):
    inputs, died = rng.normal(size=(400, 2)), np.arange(400) % 2
    learner = make_pipeline(StandardScaler(), LogisticRegression())
    if is_searched:
        learner = GridSearchCV(learner, {"logisticregression__C": [1.0]})
    with config_context(enable_metadata_routing=routing):
        fitted = fit_copy(learner, inputs, died, np.where(died, 3.0, 1.0))
    assert fitted.predict_proba(inputs)[:, 1].mean() == pytest.approx(0.75, abs=0.01)


def test_a_search_that_cannot_fit_says_why(rng):
    with pytest.raises(InputError, match="The 'C' parameter of LogisticRegression must be"):
        fit(patients(rng), GridSearchCV(LogisticRegression(), {"C": [-1]}))
