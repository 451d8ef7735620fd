import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ispec_tasks import InputError, ISpecClassifier, ISpecRegressor, load_model
from tests.support.tables import clinic

TABLE = clinic(2000).dropna()
X, Y = TABLE[["lactate", "age"]], TABLE["died"]


@pytest.mark.parametrize("n_columns", [3, 12, 25])
def test_an_array_means_the_same_after_saving(tmp_path, rng, n_columns):
    inputs = rng.normal(size=(500, n_columns))
    inputs[:, 1] = 7  # so one column is not used
    model = ISpecRegressor(mutable=[]).fit(inputs, inputs @ np.arange(n_columns) + rng.normal(size=500))
    model.save(tmp_path)
    np.testing.assert_array_equal(load_model(tmp_path).predict(inputs), model.predict(inputs))


def test_the_values_of_a_frame_mean_the_same_after_saving(tmp_path):
    model = ISpecClassifier(mutable=[]).fit(X, Y)
    model.save(tmp_path)
    np.testing.assert_array_equal(load_model(tmp_path).predict_proba(X.to_numpy()), model.predict_proba(X))
    assert list(load_model(tmp_path).feature_names_in_) == ["lactate", "age"]


def test_weights_give_the_weighted_regressions(rng):
    weights, design = rng.exponential(size=len(X)), sm.add_constant(X)
    expected = sm.GLM(Y, design, sm.families.Binomial(), var_weights=weights).fit().predict(design)
    risks = ISpecClassifier(mutable=[]).fit(X, Y, sample_weight=weights).predict_proba(X)[:, 1]
    np.testing.assert_allclose(risks, expected, atol=1e-5)
    outcome = Y + rng.normal(size=len(X))
    means = ISpecRegressor(mutable=[]).fit(X, outcome, sample_weight=weights).predict(X)
    np.testing.assert_allclose(means, sm.WLS(outcome, design, weights).fit().predict(design), atol=1e-6)


@pytest.mark.parametrize(
    "learner",
    ["auto", RandomForestClassifier(30, min_samples_leaf=30), make_pipeline(StandardScaler(), LogisticRegression())],
)
def test_every_learner_heeds_the_weights(learner):
    weights = np.where(Y, 1 / Y.mean(), 1 / (1 - Y.mean()))  # the two outcomes then count alike
    risks = ISpecClassifier(learner, mutable=[]).fit(X, Y, sample_weight=weights).predict_proba(X)[:, 1]
    assert np.average(risks, weights=weights) == pytest.approx(0.5, abs=0.02)


def test_weights_that_cannot_be_used_are_refused():
    with pytest.raises(InputError, match="takes no sample_weight"):
        ISpecClassifier(KNeighborsClassifier()).fit(X, Y, sample_weight=np.ones(len(X)))
    with pytest.raises(InputError, match="zero or more"):
        ISpecClassifier().fit(X, Y, sample_weight=-np.ones(len(X)))


@pytest.mark.parametrize("weights", [np.where(Y, 4, 1), 1.0 + np.arange(len(X)) % 9])
def test_weights_in_the_place_of_groups_are_pointed_out(weights):
    with pytest.warns(UserWarning, match="look like weights"):
        ISpecClassifier(mutable=[]).fit(X, Y, weights)
    with pytest.raises(InputError, match="look like weights"):
        ISpecClassifier(mutable=[]).fit(X, Y, weights / 2)


@pytest.mark.filterwarnings("error")
def test_the_patients_reach_the_fit_inside_a_grid_search():
    patients, grid = np.arange(len(X)) // 4, {"alpha": [0.01]}

    def counted(search):
        return search.best_estimator_.model_.record.profiles["age"].n_patients

    by_column = GridSearchCV(ISpecClassifier(mutable=[], patient="id"), grid, cv=GroupKFold(2))
    assert counted(by_column.fit(X.assign(id=patients), Y, groups=patients)) == len(set(patients))
    with sklearn.config_context(enable_metadata_routing=True):
        routed = GridSearchCV(ISpecClassifier(mutable=[]), grid, cv=GroupKFold(2))
        assert counted(routed.fit(X, Y, groups=patients)) == len(set(patients))


def test_sites_in_the_place_of_groups_are_pointed_out():
    with pytest.warns(UserWarning, match="look like sites"):
        model = ISpecClassifier(mutable=[]).fit(X, Y, np.resize(["North", "South", "West"], len(X)))
    np.testing.assert_array_equal(model.predict_proba(X), ISpecClassifier(mutable=[]).fit(X, Y).predict_proba(X))


def test_a_row_without_a_patients_id_still_trains():
    ids = pd.Series(np.arange(len(X)) // 2 + 1.0, X.index).mask(np.arange(len(X)) < 2)
    model = ISpecClassifier(mutable=[], patient="id").fit(X.assign(id=ids), Y)
    assert model.model_.record.profiles["age"].n_patients == ids.nunique(dropna=False)
