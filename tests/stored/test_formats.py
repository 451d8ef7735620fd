"""What users stored with an earlier release opens whole. The files are simulated, and are never rewritten."""

import gzip
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import PAG, load_model, pool
from ispec_tasks.fitting.portable import PortableLearner
from ispec_tasks.study.loading import load_study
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
def workplace(tmp_path, monkeypatch):
    """A home and a study's folders as the second release left them, on another path than they had."""
    shutil.unpack_archive(FORMAT_2 / "workplace.tar.xz", tmp_path)
    with closing(sqlite3.connect(tmp_path / "home/mlflow/mlflow.db")) as database:
        database.executescript((tmp_path / "home/mlflow/mlflow.sql").read_text())
    monkeypatch.setenv("ISPEC_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "study")
    clinic(6000).to_csv("clinic.csv", index=False)


def test_the_second_releases_folders_open_and_can_be_written_over(ispec, workplace):
    assert "version 1 of 'clinic'" in ispec("status", "found/study.yaml")
    ispec("predict", "models:/clinic@champion", "clinic.csv", "--out", "risks.csv")
    np.testing.assert_allclose(
        pd.read_csv("risks.csv")["prediction"], load_model("out").predict_proba(clinic(6000))[:, 1]
    )
    ispec("pool", "evaluated", "--out", "pooled")
    ispec("check", "out", "clinic.csv", "--out", "checked")
    ispec("evaluate", "out", "clinic.csv", "--out", "evaluated")
    ispec("run", "found/study.yaml", "--repeats", 1, "--local", "--out", "out")
    ispec("discover", "clinic.csv", "--target", "died", "--site", "hospital", "--out", "found")
    assert load_model("out").mutable_ == ["lab_time"]
    assert Path("found/study.earlier-1.yaml").is_file()  # nothing shows whether it had been edited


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
    assert (model.protection_, model.model_.baseline.column) == (0.5, "score")
