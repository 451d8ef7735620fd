"""A stored learner answers as scikit-learn did, with no help from it."""

import json

import numpy as np
import pytest
import sklearn
import skops.io
from sklearn.ensemble import (
    ExtraTreesRegressor,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from ispec_tasks import InputError, ISpecClassifier, load_model
from ispec_tasks.fitting import PortableLearner
from ispec_tasks.fitting.files.copying import copy_learner
from ispec_tasks.fitting.files.skops_file import read_contents
from tests.support.tables import clinic

CLASSIFIERS = [
    HistGradientBoostingClassifier(max_iter=8),
    HistGradientBoostingClassifier(max_iter=8, categorical_features=[3, 1]),
    RandomForestClassifier(5, class_weight="balanced"),
    DecisionTreeClassifier(),
    make_pipeline(StandardScaler(), LogisticRegression()),
]
REGRESSORS = [
    HistGradientBoostingRegressor(max_iter=8, categorical_features=[1]),
    HistGradientBoostingRegressor(max_iter=8, loss="poisson"),
    RandomForestRegressor(5),
    ExtraTreesRegressor(5),
    make_pipeline(StandardScaler(with_mean=False), Ridge(fit_intercept=False)),
]


def draw(rng, n_codes):
    inputs = rng.lognormal(size=(1500, 4)).round(1)
    inputs[:, 1], inputs[:, 3] = 3 * rng.integers(n_codes, size=1500), rng.integers(2, size=1500)
    return inputs, inputs[:, 0] + inputs[:, 1] % 7 / 2 + inputs[:, 3] + rng.random(1500)


@pytest.mark.parametrize(
    ("learner", "cuts"),
    [*((own, cuts) for own in CLASSIFIERS for cuts in ([4], [3, 5])), *((own, None) for own in REGRESSORS)],
)
def test_a_copy_answers_as_the_original_does(tmp_path, rng, learner, cuts):
    inputs, outcome = draw(rng, n_codes=40)
    fitted = sklearn.clone(learner).fit(inputs, np.digitize(outcome, cuts) if cuts else outcome)
    skops.io.dump(fitted, tmp_path / "old.skops")
    rows, method = draw(rng, n_codes=45)[0], "predict_proba" if cuts else "predict"  # with codes that it never saw
    for source in (fitted, read_contents(tmp_path / "old.skops")):
        copy_learner(source, 4).save(tmp_path / "copy.npz")
        copy = PortableLearner.load(tmp_path / "copy.npz", 4)
        np.testing.assert_allclose(getattr(copy, method)(rows), getattr(fitted, method)(rows), atol=1e-10)


@pytest.fixture
def under_another_version(tmp_path):
    table = clinic(400)
    ISpecClassifier(GaussianNB(), mutable=[]).fit(table[["age", "lactate"]], table["died"]).save(tmp_path)
    saved = json.loads((tmp_path / "model.json").read_text())
    assert saved["factors"][0]["libraries"]["scikit-learn"] == sklearn.__version__
    saved["factors"][0]["libraries"]["scikit-learn"] = "1.2.3"
    return saved


def test_another_learner_opens_under_another_version_only_if_it_answers_the_same(tmp_path, under_another_version):
    (tmp_path / "model.json").write_text(json.dumps(under_another_version))
    assert load_model(tmp_path).model_.learner_name == "GaussianNB"

    under_another_version["factors"][0]["trial_answers"][3].reverse()
    (tmp_path / "model.json").write_text(json.dumps(under_another_version))
    with pytest.raises(InputError, match="saved under scikit-learn 1.2.3.*predicts otherwise. Install scikit-learn=="):
        load_model(tmp_path)
