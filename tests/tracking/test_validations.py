"""Other people's MLflow models, and the record that an external validation leaves."""

import sys
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import ispec_tasks
from ispec_tasks.tracking import connect, open_registry, prune, start_run, store_uri
from tests.support.tables import clinic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(integer|example|pickle|type hints)")]
ROLES = ["--target", "died", "--site", "hospital"]


class Vendor(mlflow.pyfunc.PythonModel):
    def load_context(self, context):
        Path("loaded").touch()

    def predict(self, context, model_input: pd.DataFrame, params=None):
        return pd.DataFrame({"risk": model_input["age"] / 200 + 0.1 * (model_input["admission"] == "emergency")})


@pytest.fixture
def rows(ispec, own_home, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    table = clinic(900)
    table.to_csv("rows.csv", index=False)
    return table


def register(folder, name):
    """As a colleague's program would log it, and point an alias at it."""
    run = start_run("training", {}, study="theirs")
    with connect() as client:
        logged = client.create_logged_model(run.experiment, "theirs", run.run_id)
        client.log_model_artifacts(logged.model_id, folder)
        client.log_outputs(run.run_id, [mlflow.entities.LoggedModelOutput(logged.model_id, step=0)])
        if not client.search_registered_models():
            client.create_registered_model(name)
        version = client.create_model_version(name, logged.model_uri, run.run_id)
        client.set_registered_model_alias(name, "live", version.version)
    return run


def records(name, version):
    with connect() as client:
        experiments = [experiment.experiment_id for experiment in client.search_experiments()]
        runs = client.search_runs(experiments, f"tags.registered_version = '{name}/{version}'")
        return {run.data.tags["command"]: run for run in runs}, client.get_model_version(name, version).tags


def auroc_in(folder):
    return pd.read_csv(f"{folder}/metrics.csv").query("metric == 'auroc' and test_site == '(all)'")["value"].item()


def test_a_models_code_runs_only_once_its_address_is_trusted(ispec, rows):
    signature = mlflow.models.infer_signature(rows[["age", "admission"]])
    mlflow.pyfunc.save_model("vendor", python_model=Vendor(), signature=signature, pip_requirements=[])
    Path("loaded").unlink(missing_ok=True)
    run = register("vendor", "vendor")
    for address in ("vendor", "models:/vendor@live", f"runs:/{run.run_id}/theirs"):
        assert f"--trust {address}" in ispec("evaluate", address, "rows.csv", *ROLES, "--trust", "other", code=2)
    assert not Path("loaded").exists()

    expected = roc_auc_score(rows["died"], Vendor().predict(None, rows)["risk"])
    for address in ("vendor", "models:/vendor@live"):
        ispec("evaluate", address, "rows.csv", *ROLES, "--trust", address, "--out", "out")
        assert auroc_in("out") == pytest.approx(expected)
    assert records("vendor", "1")[0]["evaluate"].data.metrics["external/auroc/all"] == pytest.approx(expected)
    rows.drop(columns="age").to_csv("less.csv", index=False)
    assert "needs 'age'" in ispec("evaluate", "vendor", "less.csv", *ROLES, "--trust", "vendor", code=2)


def test_a_classifier_gives_its_risks_and_its_recalibration_keeps_to_that_version(ispec, rows):
    for folder, outcome in (("first", rows["died"]), ("second", 1 - rows["died"])):
        model = LogisticRegression().fit(rows[["age"]], outcome)
        mlflow.sklearn.save_model(model, folder, pip_requirements=[], serialization_format="cloudpickle")
    register("first", "score")
    ispec("recalibrate", "models:/score@live", "rows.csv", *ROLES, "--trust", "models:/score@live", "--out", "local")
    register("second", "score")
    assert "--trust models:/score/1" in ispec("predict", "local", "rows.csv", code=2)
    ispec("evaluate", "local", "rows.csv", "--trust", "models:/score/1", "--out", "out")
    assert auroc_in("out") == pytest.approx(roc_auc_score(rows["died"], rows["age"]))
    assert records("score", "1") == ({}, {})
    loaded = ispec_tasks.evaluate(mlflow.pyfunc.load_model("first"), rows, target="died")
    assert loaded.about.formula.startswith("The MLflow model") and loaded.run_id is None


def test_evaluate_check_and_pool_are_on_record_against_the_version(ispec, rows):
    earlier = clinic(600, seed=1)
    ispec_tasks.ISpecClassifier(mutable=[]).fit(earlier[["age"]], earlier["died"]).save("model")
    ispec("register", "model", "icu", "--champion")
    ispec("evaluate", "models:/icu@champion", "rows.csv", "--no-track")
    assert records("icu", "1")[0] == {}

    ispec("evaluate", "models:/icu@champion", "rows.csv", "--site", "hospital", "--out", "out")
    checked = ispec_tasks.check("models:/icu@champion", rows)
    ispec("pool", "out", "--track")
    runs, tags = records("icu", "1")
    assert {name: tags[f"last_{name}"] for name in ("evaluate", "check", "pool")} == {
        name: run.info.run_id for name, run in runs.items()
    }
    assert (runs["check"].info.run_id, runs["check"].data.metrics["at_a_glance/faults"]) == (checked.run_id, 0)
    assert runs["evaluate"].data.metrics["external/auroc/all"] == pytest.approx(auroc_in("out"))
    logged = list(Path(runs["evaluate"].info.artifact_uri.removeprefix("file://")).iterdir())
    assert {"report.html", "metrics.csv"} <= {file.name for file in logged}
    assert not any("P0-0" in file.read_text() for file in logged)
    assert prune(open_registry("icu"), "icu", days=0, champions=0, apply=False).runs == []


def test_a_runs_folder_is_matched_to_its_version_when_asked(ispec, rows):
    earlier = clinic(600, seed=1)[["age", "died"]]
    ispec_tasks.run(
        earlier, "results", target="died", mutable=[], evaluation={"repeats": 1}, track=True, progress=False
    )
    ispec("register", "results/model", "icu")
    ispec("recalibrate", "results/model", "rows.csv", "--out", "local")
    ispec("evaluate", "local", "rows.csv", "--track")
    assert records("icu", "1")[0] == {}
    ispec("evaluate", "results/model", "rows.csv", "--track")
    assert list(records("icu", "1")[0]) == ["evaluate"]


def test_mlflow_is_not_even_imported_unless_it_is_asked_for(terminal):
    clinic(300).assign(risk=lambda rows: rows["age"] / 200).to_csv(terminal.folder / "rows.csv", index=False)
    command = "run_command(['evaluate', 'column:risk', 'rows.csv', '--target', 'died'])"
    program = f"import sys; from ispec_flows.cli import run_command; sys.exit({command} or 'mlflow' in sys.modules)"
    terminal.run(sys.executable, "-c", program)


def test_the_results_are_kept_if_the_store_is_broken(ispec, rows, monkeypatch):
    Path("broken.db").write_text("This is no database, as SQLite can tell from its first line.")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///broken.db")
    rows.assign(risk=rows["age"] / 200).to_csv("rows.csv", index=False)
    assert "were kept" in ispec("evaluate", "column:risk", "rows.csv", *ROLES, "--track", "--out", "out", code=4)
    assert auroc_in("out") == pytest.approx(roc_auc_score(rows["died"], rows["age"]))
