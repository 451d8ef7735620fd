"""One table gets the same risks and warnings by every road to a model."""

import json
import re
import shutil
import sys
import warnings
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models.cli import predict as mlflow_predict
from mlflow.pyfunc import scoring_server
from sklearn.ensemble import HistGradientBoostingClassifier

from ispec_tasks import DataQualityWarning, ISpecClassifier, load_model
from ispec_tasks.tracking.addresses import store_uri
from tests.support.services import ask, model_server
from tests.support.tables import clinic, write_clinic_study

LEVELS = ["None", "N/A", "007", "7", "room air"]  # a careless reader would lose or merge these


def training_rows(rng, n_rows=1500):
    table = clinic(n_rows, int(rng.integers(1000))).drop(columns="patient")
    table["oxygen"] = np.where(table["died"] & (rng.random(n_rows) < 0.3), "None", rng.choice(LEVELS, n_rows))
    table["diabetic"] = rng.random(n_rows) < 0.2 + 0.2 * table["died"]
    return table.assign(**{f"lab{i}": rng.normal(10 + table["died"] / 3, 1).round(2) for i in range(8)})


def spoil(table, rng):
    """Gaps, bounds, wild values and unseen levels, in random cells."""
    table = table.astype(object)
    for name in table:
        is_number = isinstance(table[name].iloc[0], int | float) and name != "diabetic"
        faults = [None, "<0.2", "> 89", 999999] if is_number else [None, "airlift"] if name != "diabetic" else [None]
        for row in np.flatnonzero(rng.random(len(table)) < 0.08):
            table.iloc[row, table.columns.get_loc(name)] = faults[rng.integers(len(faults))]
    return table


def heard(predict, rows):
    with warnings.catch_warnings(record=True, action="always") as caught:
        risks = np.asarray(predict(rows))
    said = sorted(str(own.message) for own in caught if own.category is DataQualityWarning)
    return risks.reshape(len(rows), -1)[:, -1], said


def predicted(ispec, rows):
    rows.to_csv("rows.csv", index=False)
    ispec("predict", "model", "rows.csv", "--out", "risks.csv")
    quality = Path("risks.quality.json")
    findings = json.loads(quality.read_text())["findings"] if quality.exists() else []
    return pd.read_csv("risks.csv")["prediction"], sorted(own["message"] for own in findings if own["harm"] != "none")


def served(port, body, content_type="application/json"):
    answer = json.loads(ask(port, "/invocations", body.encode(), content_type))
    is_a_note = re.compile("had no value for some input").search
    return answer["predictions"], sorted(own for own in answer["warnings"] if not is_a_note(own))


def assert_all_agree(answers):
    (risks, said), *others = answers
    for own_risks, own_said in others:
        np.testing.assert_allclose(own_risks, risks, atol=1e-9)
        assert own_said == said
    return said


def fit(kind, rng):
    table = training_rows(rng)
    X = table.drop(columns="died")
    if kind == "array":
        X = X.select_dtypes("number").assign(more=rng.normal(size=len(X)))
        return ISpecClassifier(HistGradientBoostingClassifier(max_iter=10), mutable=[]).fit(
            X.to_numpy(), table["died"]
        ), X
    learner = "auto" if kind == "auto" else None
    return ISpecClassifier(learner, mutable=[], site="hospital").fit(X, table["died"]), X


def python_answers(ispec, model, rows, kind, uri):
    given = rows.to_numpy() if kind == "array" else rows
    named = rows.set_axis([f"x{i}" for i in range(rows.shape[1])], axis=1) if kind == "array" else rows
    roads = model.predict_proba, load_model("model").predict_proba, uri.predict
    return [*(heard(road, given) for road in roads), predicted(ispec, named)], named


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "auto", "array"])
@pytest.mark.parametrize("over_http", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_road_gives_the_same_risks_and_warnings(ispec, terminal, own_home, monkeypatch, rng, kind, over_http):
    model, X = fit(kind, rng)
    model.save("model")
    ispec("register", "model", "roads", "--champion")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    pyfunc = mlflow.pyfunc.load_model("models:/roads@champion")
    tables = [spoil(X.sample(n_rows, random_state=seed), rng) for seed, n_rows in enumerate([1, 1, 2, 5, 30, 200])]
    answers = [python_answers(ispec, model, rows, kind, pyfunc) for rows in tables]
    if over_http:
        with model_server(terminal.with_settings(MLFLOW_TRACKING_URI=store_uri()), "models:/roads@champion") as port:
            for own, rows in answers:
                own.append(served(port, rows.to_csv(index=False), "text/csv"))
                for orient in ("records", "split"):
                    own.append(served(port, f'{{"dataframe_{orient}": {rows.to_json(orient=orient)}}}'))
                own.append(served(port, json.dumps({"inputs": rows.to_dict(orient="list")})))
    said = " ".join(warning for own, _ in answers for warning in assert_all_agree(own))
    assert ("are bounds" in said, "is none of" in said) == (True, kind != "array")


@pytest.fixture
def registered_at_an_odd_path(ispec, own_home, monkeypatch, rng):
    monkeypatch.setenv("ISPEC_HOME", str(own_home.rename(own_home.with_name("my höme @50"))))
    model, X = fit("plain", rng)
    model.save("model")
    ispec("register", "model", "odd", "--champion")
    return X[:1].loc[[0] * 5].assign(oxygen=LEVELS)


def test_mlflows_batch_command_equals_predict_or_refuses(ispec, registered_at_an_odd_path, monkeypatch):
    expected = predicted(ispec, registered_at_an_odd_path.assign(lactate="<0.2"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    for name in ("parse_csv_input", "predictions_to_json", "invocations"):
        monkeypatch.setattr(scoring_server, name, getattr(scoring_server, name))  # to be put back afterwards
    arguments = [
        "-m",
        "models:/odd@champion",
        "-i",
        "rows.csv",
        "-t",
        "csv",
        "-o",
        "answer.json",
        "--env-manager",
        "local",
    ]
    mlflow_predict.main(arguments, standalone_mode=False)
    answer = json.loads(Path("answer.json").read_text())
    assert assert_all_agree([expected, (answer["predictions"], sorted(answer["warnings"]))])
    assert isinstance(scoring_server.parse_csv_input("rows.csv"), pd.DataFrame)  # as another model needs it

    monkeypatch.delattr(scoring_server, "invocations")  # as a later MLflow might
    with pytest.raises(mlflow.MlflowException, match="cannot attach"):
        mlflow_predict.main(arguments, standalone_mode=False)


@pytest.mark.slow
def test_a_server_at_an_odd_path_equals_predict_and_repeats_no_value(ispec, terminal, registered_at_an_odd_path):
    rows = registered_at_an_odd_path.assign(lab0=31.4159)
    with model_server(terminal.with_settings(MLFLOW_TRACKING_URI=store_uri()), "models:/odd@champion") as port:
        assert_all_agree([predicted(ispec, rows), served(port, rows.to_csv(index=False), "text/csv")])
        lacking = f'{{"dataframe_records": {rows.drop(columns="age").to_json(orient="records")}}}'
        for body, words in ((lacking, "'age'"), (lacking[:-3], "could not be read"), ('{"inputs": 31.4159}', "table")):
            refusal = ask(port, "/invocations", body.encode(), status=400)
            assert (words in refusal, "31.4159" in refusal) == (True, False)
        assert served(port, json.dumps({"dataframe_records": [dict.fromkeys(rows)]}))[0] == [None]
    elsewhere = terminal.with_settings(ISPEC_HOME=str(terminal.folder / "a%20b?"))
    assert "Deploy" in elsewhere.run("ispec", "run", write_clinic_study(terminal.folder, clinic(600))).stdout


def test_a_model_logged_in_format_3_loads_beside_the_ispec_in_use(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored/format-3/workplace.tar.xz", tmp_path)
    folder = tmp_path / "home/mlflow/artifacts/models/m-805c3d6857cd4406bb0fd695626993b5/artifacts"
    (folder / "code").mkdir(exist_ok=True)
    monkeypatch.setattr(sys, "path", list(sys.path))  # to which MLflow adds that folder
    rows = clinic(50)
    expected = load_model(folder / "artifacts/model").predict_proba(rows)[:, 1]
    np.testing.assert_allclose(mlflow.pyfunc.load_model(str(folder)).predict(rows), expected)


def test_a_level_means_at_prediction_what_it_meant_in_the_fit(rng):
    model, X = fit("plain", rng)
    risks = model.predict_proba(X[:1].loc[[0] * 5].assign(oxygen=LEVELS))[:, 1]
    assert (len(set(risks)), risks.argmax()) == (5, 0)


@pytest.mark.slow
def test_a_studys_model_is_served_as_its_files_were_read(ispec, connected, own_home, rng):
    table = clinic(seed=1, sites=[1, 2, 3]).assign(
        diabetic=rng.choice(["yes", "no"], 3000), ward=rng.integers(1, 4, 3000)
    )
    features = ["age", {"lactate": {"range": [0, 30]}}, "admission", "diabetic", {"ward": {"type": "category"}}]
    write_clinic_study(connected.folder, table, name="served", features=[*features, "lab_time"])
    ispec("retrain", "study.yaml", "--out", ".")
    rows = spoil(table[:60].drop(columns=["died", "patient"]), rng).rename(columns={"age": "AGE"})
    rows.loc[0, "lactate"] = 31
    expected = predicted(ispec, rows)

    shell = connected.with_settings(MLFLOW_TRACKING_URI=store_uri(), PANDERA_VALIDATION_ENABLED="False")
    with model_server(shell, "models:/served@champion") as port:
        as_json = served(port, f'{{"dataframe_records": {rows.to_json(orient="records")}}}')
        as_saved = served(port, "\ufeff" + rows.to_csv(index=False, sep=";", lineterminator="\r\n"), "text/csv")
        assert "implausible" in " ".join(assert_all_agree([expected, as_json, as_saved]))
        refusal = json.loads(ask(port, "/invocations", rows.assign(AGE="old").to_csv(index=False), "text/csv", 400))
    assert ("not a number" in refusal["message"], "stack_trace" in refusal) == (True, False)
