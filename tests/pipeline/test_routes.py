"""Python, `--local`, the flow and `fit` are one pipeline, so they give one model."""

import json
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from ispec_tasks import ISpecClassifier, Knowledge, discover, learn_pag, load_model, rank_shifts, run
from ispec_tasks.tracking.store import connect
from tests.support.tables import clinic, write_study

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")

COLUMNS = {"age": {"range": [18, 105]}, "temperature": {"unit": "degC", "recorded_in": {"West": "degF"}}}
KEYS = {"target": "died", "site": "hospital", "mutable": ["lab_time"], "columns": COLUMNS}


def messy(n_rows=2400, seed=0):
    """With bounds, units, an id column, gaps, and a result under the limit of detection."""
    rng, table = np.random.default_rng(seed), clinic(n_rows, seed).drop(columns="patient")
    celsius = rng.normal(37 + 0.4 * table["died"], 0.7).round(1)
    table["temperature"] = np.where(table["hospital"] == "West", (celsius * 1.8 + 32).round(2), celsius)
    table["troponin"] = [f"{value:.2f}" if value >= 0.2 else "<0.2" for value in rng.lognormal(table["died"] - 1)]
    table.loc[:7, "age"] = 999
    return table.assign(serial=np.arange(n_rows) + 10_000)


def logged(run_id):
    with connect() as client:
        own = client.get_run(run_id)
        children = client.search_runs([own.info.experiment_id], f"tags.mlflow.parentRunId = '{run_id}'")
        files = {file.path for file in client.list_artifacts(run_id)}
    return own.data.params, own.data.metrics, {child.info.run_name: child.data.metrics for child in children}, files


@pytest.mark.slow
def test_python_local_and_the_flow_give_the_same_model_and_metrics(ispec, prefect_api, tmp_path):
    table, new = messy(), messy(300, seed=1)
    table.to_csv("messy.csv", index=False)
    keys = KEYS | {"name": "routes", "evaluation": {"repeats": 2}}
    write_study(tmp_path, keys | {"data": {"table": "messy.csv"}})
    mlflow.set_tracking_uri(None)  # an earlier test's store would pass for one that the user has set
    in_python = run(table, "python", track=True, **keys)
    runs = {}
    for folder, flags in (("local", ["--local"]), ("flow", [])):
        ispec("clear-cache")
        printed = ispec("run", "study.yaml", "--out", folder, *flags)
        assert ("Prefect" in printed, "reused" in printed) == (folder == "flow", False)
        runs[folder] = logged(printed.rpartition("MLflow: run ")[2].split()[0])

    assert {"temperature", "troponin", "age"} <= set(in_python.model.estimand_.inputs)
    assert json.loads(Path("python/summary.json").read_text())["cohort"]["implausible"].keys() == {"age"}
    assert in_python.tables["shifts"].set_index("variable")["effect"]["temperature"] < 0.2  # West's was converted
    assert runs["local"] == runs["flow"]
    assert logged(in_python.run_id)[1:] == runs["flow"][1:]
    for folder in ("local", "flow"):
        assert Path(folder, "metrics.csv").read_bytes() == Path("python/metrics.csv").read_bytes()
        assert {path.name for path in Path(folder).iterdir()} == {path.name for path in Path("python").iterdir()}
        np.testing.assert_array_equal(load_model(folder).predict_proba(new), in_python.model.predict_proba(new))


def test_fit_reads_a_table_as_a_study_does():
    table, new = messy(), messy(300, seed=1)
    model = ISpecClassifier(mutable=["lab_time"], site="hospital", settings={"columns": COLUMNS})
    model.fit(table.drop(columns="died"), table["died"])
    of_the_study = run(table, evaluation={"repeats": 1}, save="ispec", **KEYS).model

    assert "serial" not in model.estimand_.inputs
    assert not model.model_.preprocessor.variables["troponin"].levels
    assert (model.estimand_, model.reach_) == (of_the_study.estimand_, of_the_study.reach_)
    np.testing.assert_allclose(model.predict_proba(new), of_the_study.predict_proba(new), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, "auto", LogisticRegression(C=0.01)], ids=str)
@pytest.mark.parametrize("protection", ["full", 0.5])
def test_a_loaded_model_is_the_estimator_that_was_saved(tmp_path, learner, protection):
    table = clinic(1200)
    X, y = table.drop(columns="died"), table["died"]
    known = Knowledge(cannot_cause=[("lab_time", "age")])
    model = ISpecClassifier(learner, ["lab_time"], "hospital", knowledge=known, patient="patient", alpha=0.05)
    model.set_params(protection=protection).fit(X, y).save(tmp_path / "model")
    loaded = load_model(tmp_path / "model")

    fitted = {name for name in vars(model) if name.endswith("_")}
    assert fitted == {name for name in vars(loaded) if name.endswith("_")}
    for name in fitted - {"model_", "candidates_"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(model, name), err_msg=name)
    assert repr(loaded) == repr(model)
    np.testing.assert_array_equal(clone(loaded).fit(X, y).predict_proba(X), model.predict_proba(X))


@pytest.mark.slow
def test_a_studys_model_refits_as_the_same_method():
    table = messy(1200)
    model = run(table, learner="auto", protection="auto", evaluation={"repeats": 1}, **KEYS).model
    again = clone(model).fit(table.drop(columns="died"), table["died"])
    np.testing.assert_allclose(again.predict_proba(table), model.predict_proba(table), atol=1e-9)


def test_a_study_can_name_lightgbm(ispec, tmp_path):
    from lightgbm import LGBMClassifier

    table = clinic(1500).drop(columns=["patient", "lab_time", "admission", "hospital"]).dropna()
    table.to_csv("plain.csv", index=False)
    learner = "--set", "learner={name: lightgbm.LGBMClassifier, params: {n_estimators: 5}}"
    ispec(
        "run",
        "plain.csv",
        "--target",
        "died",
        "--set",
        "mutable=[]",
        "--repeats",
        1,
        *learner,
        "--local",
        "--out",
        "out",
    )
    X = table[["age", "lactate"]]
    expected = LGBMClassifier(n_estimators=5, verbose=-1).fit(X, table["died"]).predict_proba(X)
    np.testing.assert_allclose(load_model("out").predict_proba(X), expected, atol=0.03)
    assert json.loads(Path("out/summary.json").read_text())["stays"] == len(table)


def test_shifts_are_ranked_as_discover_ranks_them():
    table = clinic().drop(columns="patient")
    table["age"] += 15 * (table["hospital"] == "West")  # the largest shift, and a harmless one
    found = discover(table, target="died", site="hospital")
    assert rank_shifts(table, found.pag)["variable"][0] == "age"
    pd.testing.assert_frame_equal(rank_shifts(table, found.pag, target="died"), found.tables["shifts"])
    assert rank_shifts(table, learn_pag(table, "hospital"), target="died")["variable"][0] == "lab_time"
