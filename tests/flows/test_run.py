"""The real flow, with a real Prefect server and a real MLflow store."""

import json
import stat
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter

from ispec_flows.commands.launching import wait_for_history
from ispec_tasks import PAG, Estimand, load_model, simulate_ward
from ispec_tasks.common import home
from ispec_tasks.simulation.linear_system import simulate_environment, simulate_sources
from ispec_tasks.tracking.store import connect
from tests.support.graphs import FIGURE_1
from tests.support.services import wait_for
from tests.support.tables import clinic, write_clinic_study

pytestmark = pytest.mark.usefixtures("prefect_api")


def runs_of(name):
    """The study's runs, the latest first, and its child runs by name."""
    with connect() as client:
        runs = client.search_runs([client.get_experiment_by_name(name).experiment_id])
    children = {run.info.run_name: run for run in runs if "mlflow.parentRunId" in run.data.tags}
    return [run for run in runs if "mlflow.parentRunId" not in run.data.tags], children


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_the_papers_system_from_a_csv_to_mlflow_and_back(ispec, tmp_path, rng):
    simulate_sources(20_000, seed=0).to_csv("paper.csv", index=False)
    also = ["--set", "evaluation.also=[stable_conditional]"]
    ispec("run", "paper.csv", "--target", "Y", "--site", "E", "--mutable", "X1", "--repeats", 3, *also, "--out", "out")

    (run,), children = runs_of("paper")
    with connect() as client:
        logged = Path(client.download_artifacts(run.info.run_id, "", str(tmp_path)))
    assert run.info.status == "FINISHED"
    assert PAG.from_text((logged / "pag.txt").read_text()) == PAG.from_edges(FIGURE_1, site="E")
    assert (logged / "pag.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((logged / "spec.json").read_text())["mutable"] == ["X1"]
    estimand = Estimand.from_json((logged / "estimand.json").read_text())
    assert str(estimand) == run.data.params["estimand"] == "P(Y | do(X1), X2, X3) ∝ P(Y | X3) P(X2 | Y, X1)"
    assert run.data.params["criterion"] == json.loads((logged / "basis.json").read_text())["criterion"] == "CIDP"
    assert {"data_hash", "study_hash", "code_version", "seed"} <= set(run.data.tags)

    metrics = pd.read_csv("out/metrics.csv")
    assert list(metrics)[:8] == ["protocol", "model", "train_site", "test_site", "metric", "value", "lower", "upper"]
    for model, truth in {"ispec": 0.1275, "stable_conditional": 0.26}.items():
        (written,) = metrics.query(
            "protocol == 'pooled_holdout' and model == @model and test_site == '(all)' and metric == 'mse'"
        )["value"]
        assert children[model].data.metrics["pooled_holdout/mse/all"] == pytest.approx(written)
        assert written == pytest.approx(truth, rel=0.05)

    shifted = simulate_environment(-5, 20_000, rng)
    shifted.drop(columns="Y").to_csv("new.csv", index=False)
    ispec("predict", "out/model", "new.csv", "--out", "scores.csv")
    assert ((pd.read_csv("scores.csv")["prediction"] - shifted["Y"]) ** 2).mean() == pytest.approx(0.1275, rel=0.05)


@pytest.mark.slow
def test_each_spec_is_a_child_run_with_the_same_metric_names(ispec, tmp_path):
    table = clinic(sites=["St. Mary's (ICU)", "St Mary s ICU", "a=b, c/"])
    write_clinic_study(tmp_path, table, name="specs", specs={"none": []}, learner={"name": "LogisticRegression"})
    ispec("run", "study.yaml")
    _, children = runs_of("specs")
    compared = {"unstable", "auto_protection", "paper", "drop_mutable"}
    assert set(children) == {"ispec", "ispec:none", *compared}
    undefined = {"leave_one_site_out/auroc_difference/new"}  # three sites that differ say nothing of a fourth
    assert set(children["ispec:none"].data.metrics) - undefined == set(children["ispec"].data.metrics)
    assert sum(name.startswith("leave_one_site_out/brier/") for name in children["ispec"].data.metrics) == 4


@pytest.mark.slow
def test_discover_writes_a_study_that_runs_as_it_stands(ispec):
    clinic().to_csv("clinic.csv", index=False)
    printed = ispec("discover", "clinic.csv", "--target", "died", "--site", "hospital", "--out", "found")
    assert "ispec run found/study.yaml" in printed
    assert pd.read_csv("found/shifts.csv")["variable"][0] == "lab_time"

    study = Path("found/study.yaml")
    ispec("run", study, "--repeats", 2, "--out", "out")
    model = load_model("out/model")
    assert (model.mutable_, model.assurance_) == (["lab_time"], "checked")

    edited = study.read_text().replace('# causes_nothing: ["a habit"]', "causes_nothing: [lab_time]")
    study.write_text(edited)
    assert "Assurance: knowledge" in ispec("run", study, "--protection", "full", "--repeats", 2, "--out", "out")
    ispec("discover", "clinic.csv", "--target", "died", "--site", "hospital", "--out", "found", code=2)
    assert study.read_text() == edited


@pytest.mark.slow
def test_failures_have_their_exit_codes_and_spare_earlier_results(ispec, tmp_path):
    table = clinic()[["age", "lab_time", "died"]]
    table.to_csv("faults.csv", index=False)
    command = ["run", "faults.csv", "--target", "died", "--mutable", "lab_time", "--repeats", 2, "--out", "out"]
    ispec(*command, "--causes-nothing", "lab_time")
    before = snapshot("out")

    assert "Did you mean 'lab_time'?" in ispec(*command, "--causes-nothing", "labtime", code=2)
    assert len(runs_of("faults")[0]) == 1  # it was refused before anything began
    assert "Too few stays" in ispec(*command, "--set", "cohort.min_age=200", code=2)
    assert snapshot("out") == before
    assert runs_of("faults")[0][0].info.status == "FAILED"

    trusting = ["--set", "search.procedure=paper"]
    assert "causes_nothing: [lab_time]" in ispec(*command, *trusting, code=3)
    assert before.items() <= snapshot("out").items()
    ispec(*command[:-1], "fresh", *trusting, code=3)
    assert {"pag.txt", "shifts.csv", "report.html"} <= {path.name for path in Path("fresh").iterdir()}
    assert not Path("fresh/model").exists()


@pytest.mark.slow
def test_the_cache_is_private_reused_never_stale_and_can_be_cleared(ispec, tmp_path):
    write_clinic_study(tmp_path, clinic(seed=5), name="cached")
    assert "reused" not in ispec("run", "study.yaml", "--out", "first")
    assert ispec("run", "study.yaml", "--out", "again").count("reused") == 7
    assert Path("again/metrics.csv").read_bytes() == Path("first/metrics.csv").read_bytes()
    assert ispec("run", "study.yaml", "--repeats", 2, "--out", "other").count("reused") == 6
    clinic(seed=6).to_csv("clinic.csv", index=False)
    assert "reused" not in ispec("run", "study.yaml", "--out", "changed")

    cache = home() / "cache"
    assert {stat.S_IMODE(path.stat().st_mode) for path in [cache, *cache.iterdir()]} == {0o700, 0o600}
    ispec("clear-cache")
    assert not cache.exists()


@pytest.mark.slow
def test_a_planted_identifier_reaches_no_log_store_report_or_model(ispec, tmp_path):
    secret, odd_value = "MRN8675309X", "3.1415926535"
    table = clinic(1500).astype({"lactate": object, "age": object}).assign(notes=lambda rows: "seen " + rows["patient"])
    table.loc[0, ["patient", "admission", "notes", "lactate"]] = [secret, secret, secret, odd_value]
    write_clinic_study(tmp_path, table, name="private", learner={"name": "LogisticRegression"})
    printed = ispec("retrain", "study.yaml", "--out", "out") + ispec("discover", "study.yaml", "--out", "found")
    printed += ispec("evaluate", "out/model", "clinic.csv", "--out", "external")
    table.loc[1, ["patient", "age"]] = secret
    table.to_csv("clinic.csv", index=False)
    printed += ispec("run", "study.yaml", "--set", "data.stay=patient", code=2)
    wait_for_history()

    assert secret not in printed
    (tmp_path / "clinic.csv").unlink()
    written = [
        path
        for root in (tmp_path, home())
        for path in root.rglob("*")
        if path.is_file() and path.parent.name != "cache"
    ]
    assert {"prefect.db", "mlflow.db", "model.json", "factor-0.npz", "report.html"} <= {path.name for path in written}
    for path in written:
        content = path.read_bytes()
        if path.suffix == ".skops":
            with zipfile.ZipFile(path) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
        for trace in (secret.encode(), odd_value.encode(), np.float64(odd_value).tobytes()):
            assert trace not in content, path


@pytest.mark.slow
def test_prefect_records_real_tasks_and_a_summary_with_a_link(ispec, tmp_path):
    write_clinic_study(tmp_path, clinic(seed=7), name="recorded")
    ispec("run", "study.yaml")
    (run,), _ = runs_of("recorded")
    expected = {
        "read and validate",
        "build features",
        "learn the graph",
        "leave out 'North'",
        "evaluate (part)",
        "log to MLflow",
    }

    with get_client(sync_client=True) as client:
        summary = next(a for a in client.read_artifacts() if a.type == "markdown" and a.data.startswith("# recorded"))
        assert run.info.run_id in summary.data
        own = FlowRunFilter(id={"any_": [summary.flow_run_id]})

        def task_names():
            return {task.name.rpartition("-")[0] for task in client.read_task_runs(flow_run_filter=own)}

        assert wait_for(lambda: expected <= task_names(), "the tasks' history", seconds=30)


@pytest.mark.slow
def test_the_assurance_is_in_every_output(ispec):
    ward = simulate_ward(2, rows_per_site=1500)
    ward.training.to_csv("assured.csv", index=False)
    command = ["run", "assured.csv", "--target", "y", "--site", "site", "--mutable", "habit", "--repeats", 2]
    printed = ispec(*command, "--affects", f"habit:{','.join(ward.descendants)}", "--out", "out")

    assert "Assurance: knowledge" in printed
    assert "Assurance: knowledge" in Path("out/report.html").read_text().partition("Protected against")[0]
    summary, model = (json.loads(Path(name).read_text()) for name in ("out/summary.json", "out/model/model.json"))
    assert summary["assurance"] == model["assurance"] == runs_of("assured")[0][0].data.tags["assurance"] == "knowledge"
    assert [fold["assurance"] for fold in summary["folds"]] == ["knowledge"] * 4
    assert load_model("out/model").knowledge.affects == {"habit": ward.descendants}
    assert "HABIT:A,B" in ispec(*command, "--affects", "habit", code=2)
