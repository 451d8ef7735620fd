import hashlib
import json
import sys

import numpy as np
import pytest
import skops.io
from sklearn.linear_model import LogisticRegression

from ispec_tasks import PAG, InputError, ISpecClassifier, ISpecRegressor, load_model
from ispec_tasks.fitting import learner_from_settings
from ispec_tasks.storage.model_folder import MODEL_FORMAT
from ispec_tasks.study import LearnerSettings
from tests.support.graphs import WITH_A_SUM
from tests.support.tables import clinic, linear_with_a_sum

TABLE = clinic(400)
X, Y = TABLE[["age", "lactate", "admission"]], TABLE["died"].map({0: "alive", 1: "dead"})


class Homemade(LogisticRegression):
    pass


def named(name, **params):
    return learner_from_settings(LearnerSettings(name=name, params=params), is_binary=True, seed=0).estimator


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    [
        None, "gradient_boosting", "random_forest", "LogisticRegression", "LinearSVC", "GaussianNB", "MLPClassifier",
        "GradientBoostingClassifier", "AdaBoostClassifier", "LinearDiscriminantAnalysis", "SGDClassifier",
    ],
)  # fmt: skip
def test_a_saved_model_predicts_as_it_did(tmp_path, name):
    model = ISpecClassifier(named(name)).fit(X, Y)
    model.save(tmp_path / "model", allow_memorising=name == "GradientBoostingClassifier")  # its leaves may hold one row
    loaded = load_model(tmp_path / "model")

    assert {path.suffix for path in (tmp_path / "model").iterdir()} <= {".json", ".npz", ".skops", ".md"}
    assert (loaded.estimand_, loaded.pag_, list(loaded.classes_)) == (model.estimand_, model.pag_, ["alive", "dead"])
    np.testing.assert_allclose(loaded.predict_proba(X), model.predict_proba(X), atol=1e-12)


def test_an_estimand_with_a_sum_is_saved_whole(tmp_path, rng):
    table = linear_with_a_sum(rng, 500)
    model = ISpecRegressor(mutable=["A"], pag=PAG.from_edges(WITH_A_SUM, site="E"), given=["X", "W"])
    model.fit(table.drop(columns="Y"), table["Y"]).save(tmp_path / "model")
    np.testing.assert_array_equal(load_model(tmp_path / "model").predict(table), model.predict(table))


@pytest.mark.parametrize("name", ["KNeighborsClassifier", "SVC", "GaussianProcessClassifier"])
def test_a_learner_that_keeps_rows_is_saved_only_when_allowed(tmp_path, name):
    model = ISpecClassifier(named(name)).fit(X, Y)
    with pytest.raises(InputError, match="keeps training rows"):
        model.save(tmp_path / "model")
    assert not (tmp_path / "model").exists()
    model.save(tmp_path / "model", allow_memorising=True)
    np.testing.assert_allclose(load_model(tmp_path / "model").predict_proba(X), model.predict_proba(X))


def test_a_type_is_not_trusted_because_the_file_lists_it(tmp_path):
    ISpecClassifier(Homemade(max_iter=500)).fit(X, Y).save(tmp_path / "model")
    with pytest.raises(InputError, match="Homemade', which ispec does not trust"):
        load_model(tmp_path / "model")
    assert load_model(tmp_path / "model", trusted=[f"{__name__}.Homemade"]).predict(X).shape == (400,)


def test_a_tree_that_points_outside_itself_is_refused(tmp_path):
    model = ISpecClassifier(named("ExtraTreeClassifier", max_depth=2)).fit(X, Y)
    model.save(tmp_path)
    (factor,) = model.model_.predictor.factors.values()
    factor.estimator.tree_.children_left[0] = 10**6
    skops.io.dump(factor.estimator, tmp_path / "factor-0.skops")
    with pytest.raises(InputError, match="not the file that was saved"):
        load_model(tmp_path)

    saved = json.loads((tmp_path / "model.json").read_text())
    saved["factors"][0]["sha256"] = hashlib.sha256((tmp_path / "factor-0.skops").read_bytes()).hexdigest()
    (tmp_path / "model.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="damaged tree"):
        load_model(tmp_path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:200], "is damaged"),
        (lambda text: text.replace(f'"format": {MODEL_FORMAT}', '"format": 99'), "format 99.*Upgrade ispec"),
        (lambda text: text.replace('"factors"', '"others"'), "is damaged"),
    ],
)
def test_a_spoilt_folder_is_refused(tmp_path, spoil, message):
    ISpecClassifier().fit(X, Y).save(tmp_path)
    (tmp_path / "model.json").write_text(spoil((tmp_path / "model.json").read_text()))
    with pytest.raises(InputError, match=message):
        load_model(tmp_path)


@pytest.mark.slow
def test_predicting_imports_neither_prefect_nor_mlflow(terminal):
    ISpecClassifier().fit(X, Y).save(terminal.folder / "model")
    X.to_csv(terminal.folder / "rows.csv", index=False)
    program = (
        "import sys, ispec_tasks, ispec_flows.cli; ispec_tasks.load_model('model');"
        "ispec_flows.cli.run_command(['predict', 'model', 'rows.csv']); print({'prefect', 'mlflow'} & set(sys.modules))"
    )
    assert terminal.run(sys.executable, "-c", program).stdout.splitlines()[-2:] == [
        "Wrote 400 predictions of 'died' = dead to outputs/predictions.csv",
        "set()",
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "RandomForrestClassifier"}, "Did you mean 'RandomForestClassifier'"),
        ({"name": "os.system"}, "have no classifier"),
        ({"name": "random_forest", "n_estimator": 5}, "Did you mean 'n_estimators'"),
        ({"name": "random_forest", "n_estimators": -5}, "do not suit"),
    ],
)
def test_a_bad_learner_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        named(**settings)
