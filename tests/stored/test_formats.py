"""What users stored with an earlier release opens whole. The files are simulated, and are never rewritten."""

import gzip
import json
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ispec_flows.operations.journal import Journal
from ispec_flows.operations.timetable import Timetable
from ispec_tasks import PAG, load_model, pool
from ispec_tasks.data.loading.building import load
from ispec_tasks.evaluation import split_holdout
from ispec_tasks.fitting import PortableLearner
from ispec_tasks.study import load_study
from tests.support.services import Shell
from tests.support.tables import clinic

FORMAT_1 = Path(__file__).parent / "format-1"
FORMAT_2 = Path(__file__).parent / "format-2"
FORMAT_3 = Path(__file__).parent / "format-3"


def test_a_format_1_model_predicts_as_it_did():
    rows = pd.read_csv(FORMAT_1 / "predictions.csv")
    np.testing.assert_allclose(load_model(FORMAT_1 / "model").predict_proba(rows)[:, 1], rows["prediction"], atol=1e-9)


def test_a_format_1_study_and_its_graph_open():
    study = load_study(FORMAT_1 / "study.yaml")
    assert (study.mutable, study.features["lactate"].range) == (("lab_time",), (0, 30))
    assert PAG.from_text((FORMAT_1 / "pag.txt").read_text()) == load_model(FORMAT_1 / "model").pag_


def test_a_format_1_model_was_never_checked_and_stays_so_when_saved_again(tmp_path):
    load_model(FORMAT_1 / "model").save(tmp_path / "again")
    assert load_model(FORMAT_1 / "model").assurance_ == load_model(tmp_path / "again").assurance_ == "unchecked"


@pytest.mark.parametrize("name", ["gradient_boosting", "random_forest", "LogisticRegression"])
def test_a_format_1_learner_opens_without_its_library(name):
    rows = pd.read_csv(FORMAT_1 / "learners/predictions.csv")
    model = load_model(FORMAT_1 / "learners" / name)
    np.testing.assert_allclose(model.predict_proba(rows)[:, 1], rows[name], atol=1e-12)
    assert [type(factor.estimator) for factor in model.model_.predictor.factors.values()] == [PortableLearner]


def test_a_format_1_model_of_an_array_takes_its_columns_in_order():
    slopes = load_model(FORMAT_1 / "learners/array").predict(np.eye(12))  # it was fitted on x0 + 2 x1 + ... + 12 x11
    np.testing.assert_allclose(slopes, np.arange(1, 13), atol=0.3)


@pytest.mark.slow
def test_a_format_1_store_opens_elsewhere_and_its_champion_is_still_the_bar(ispec, prefect_api, tmp_path, monkeypatch):
    store = shutil.copytree(FORMAT_1 / "store", tmp_path / "home/mlflow")
    with closing(sqlite3.connect(store / "mlflow.db")) as database:
        database.executescript(gzip.decompress((store / "mlflow.sql.gz").read_bytes()).decode())
    monkeypatch.setenv("ISPEC_HOME", str(tmp_path / "home"))
    shutil.copy(store / "study.yaml", "study.yaml")
    clinic(6000).to_csv("clinic.csv", index=False)

    assert "version 1 of '_'" in ispec("status", "study.yaml")
    ispec("predict", "models:/_@champion", "clinic.csv")
    retrained = ispec("retrain", "study.yaml", "--out", "out")
    assert "against the champion" in retrained
    assert "Version 2 of '_' is the champion" in retrained
    ispec("rollback", "study.yaml")
    assert load_model("out").assurance_ == "unchecked"
    assert "Version 1 of '再入院'" in ispec("retrain", "study.yaml", "--set", "name=再入院")


@pytest.fixture
def workplace(request, tmp_path, monkeypatch):
    """A home and a study's folders as a release left them, on another path than they had."""
    shutil.unpack_archive(getattr(request, "param", FORMAT_3) / "workplace.tar.xz", tmp_path)
    for dump in tmp_path.glob("home/*/*.sql"):
        with closing(sqlite3.connect(dump.with_suffix(".db"))) as database:
            database.executescript(f"PRAGMA synchronous = OFF; {dump.read_text()}")
    monkeypatch.setenv("ISPEC_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "study")
    clinic(6000).to_csv("clinic.csv", index=False)


@pytest.mark.parametrize("workplace", [FORMAT_2, FORMAT_3], indirect=True, ids=["format-2", "format-3"])
def test_a_stored_champion_and_its_folders_open(ispec, workplace):
    assert "version 1 of 'clinic'" in ispec("status", "found/study.yaml")
    ispec("predict", "models:/clinic@champion", "clinic.csv", "--out", "risks.csv")
    np.testing.assert_allclose(
        pd.read_csv("risks.csv")["prediction"], load_model("out").predict_proba(clinic(6000))[:, 1]
    )


@pytest.mark.parametrize("workplace", [FORMAT_2], indirect=True, ids=["format-2"])
def test_a_folder_without_a_record_opens_and_is_not_written_over(ispec, workplace):
    ispec("pool", "evaluated", "--out", "pooled-anew")
    assert "Choose another --out, or move it away" in ispec(
        "run", "found/study.yaml", "--local", "--out", "out", code=2
    )
    assert load_model("out").mutable_ == ["lab_time"]


@pytest.mark.parametrize("name", ["out", "horizon", "events", "adapted", "recalibrated"])
def test_each_kind_of_format_3_model_predicts_as_it_did(ispec, workplace, name):
    before = pd.read_csv(f"risks/{name}.csv")
    ispec("predict", name, "new_events.yaml" if name == "events" else "new.csv", "--out", f"risks/{name}.csv")
    pd.testing.assert_frame_equal(pd.read_csv(f"risks/{name}.csv")[before.columns], before, atol=1e-9, rtol=0)


def test_format_3_evaluations_are_pooled_as_they_were(ispec, workplace):
    def aurocs():
        return pd.read_csv("pooled/metrics.csv").query("metric == 'auroc'").set_index("test_site")["value"]

    before = aurocs()
    ispec("pool", "D", "E", "--out", "pooled")
    pd.testing.assert_series_equal(aurocs()[["D", "E", "(mean)"]], before[["D", "E", "(mean)"]])


@pytest.mark.parametrize("name", ["found/study.yaml", "horizon.yaml", "events.yaml"])
def test_a_format_3_study_opens(workplace, name):
    study = load_study(Path(name))
    assert (study.target.column, study.site.column) == ("died", "hospital")


def test_the_gate_holds_out_the_patients_that_it_did(workplace):
    study = load_study(Path("found/study.yaml"))
    holdout = split_holdout(load(study), study.retraining.gate, study.name)
    assert {"rule": holdout.rule, "rows": holdout.rows.tolist()} == json.loads(Path("holdout.json").read_text())


def test_a_format_3_journal_keeps_its_runs_and_its_schedule(workplace):
    record = Journal(load_study(Path("found/study.yaml"))).read()
    assert (record.last_run.outcome, record.last_run.version) == ("promoted", "1")
    assert record.schedule.timetable == Timetable("0 2 29 2 *", "Europe/London")


@pytest.mark.slow
def test_a_format_3_workplace_retrains_against_its_champion_and_ends_its_schedule(workplace, tmp_path):
    shell = Shell(tmp_path / "study")
    retrained = shell.run("ispec", "retrain", "found/study.yaml", "--set", "evaluation.repeats=1", "--out", "out")
    assert "against the champion" in retrained.stderr
    for schedules in 1, 0:
        with closing(sqlite3.connect(tmp_path / "home/prefect/prefect.db")) as database:
            assert database.execute("SELECT count(*) FROM deployment").fetchone() == (schedules,)
        if schedules:
            shell.run("ispec", "unschedule", "found/study.yaml")


@pytest.mark.parametrize(
    ("name", "assurance"), [("auto", "knowledge"), ("boosting", "knowledge"), ("adapted", "refuted")]
)
def test_a_format_2_model_predicts_as_it_did(name, assurance):
    rows, model = pd.read_csv(FORMAT_2 / "predictions.csv"), load_model(FORMAT_2 / name)
    np.testing.assert_allclose(model.predict_proba(rows)[:, 1], rows[name], atol=1e-9)
    assert model.assurance_ == assurance


def test_stored_evaluations_are_pooled():
    metrics = pool([FORMAT_2 / "D", FORMAT_2 / "E"]).metrics.set_index(["metric", "test_site"])
    # scikit-learn's figures for the rows, which the files do not hold
    assert list(metrics["value"]["auroc"][["D", "E"]]) == pytest.approx([0.8395, 0.8213], abs=1e-4)


@pytest.mark.parametrize("name", ["guarded", "restricted"])
def test_a_format_3_model_predicts_as_it_did_with_gaps_too(name):
    rows, model = pd.read_csv(FORMAT_3 / "predictions.csv"), load_model(FORMAT_3 / name)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(model.predict_proba(rows)[:, 1], rows[name], atol=1e-9)
    assert (model.protection_, model.model_.record.baseline.column) == (0.5, "score")
