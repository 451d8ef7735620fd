"""ispec and its models in environments other than this one. Building those takes minutes."""

import json
import os
import shutil

import mlflow
import numpy as np
import pandas as pd
import pytest

from ispec_tasks import ISpecClassifier
from ispec_tasks.tracking.addresses import store_uri
from tests.support.services import REPOSITORY, Shell, ask, model_server
from tests.support.tables import clinic, write_clinic_study

pytestmark = pytest.mark.installs

NEWEST_PYTHON = os.environ.get("ISPEC_NEWEST_PYTHON", "3.13")
LEARNERS = [None, "auto", "gradient_boosting", "random_forest", "LogisticRegression", "GaussianNB"]
SAVE = """
import sys, pandas
from ispec_tasks import ISpecClassifier
from ispec_tasks.fitting.learner import learner_from_settings
from ispec_tasks.study.schema import LearnerSettings
table = pandas.read_csv("clinic.csv")
X = table[["age", "lactate", "admission"]]
for name in {learners}:
    learner = learner_from_settings(LearnerSettings(name=name), is_binary=True, seed=0).estimator
    model = ISpecClassifier(learner, mutable=[]).fit(X, table["died"])
    model.save(f"models/{{name}}")
    table[str(name)] = model.predict_proba(X)[:, 1]
table.to_csv("expected.csv", index=False)
"""


def environment(folder, python, *requirements):
    """A terminal in which only these are installed."""
    tools = Shell(folder, {"HOME": os.environ["HOME"]})
    tools.run("uv", "venv", "-q", "-p", python, "env")
    tools.run("uv", "pip", "install", "-q", "--compile-bytecode", "-p", "env", *requirements)
    return Shell(folder, {"PATH": os.pathsep.join([str(folder / "env/bin"), os.defpath])})


def test_a_logged_model_is_served_from_its_own_requirements(ispec, own_home, tmp_path, monkeypatch):
    table = clinic(1000)
    X = table[["age", "lactate", "admission"]]
    model = ISpecClassifier("auto", mutable=[]).fit(X, table["died"])
    model.save("model")
    ispec("register", "model", "alone")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    logged = mlflow.artifacts.download_artifacts("models:/alone/1", dst_path="logged")
    shell = environment(tmp_path, "3.11", "-r", f"{logged}/requirements.txt")
    assert "None" in shell.run("python", "-c", "import importlib.util as u; print(u.find_spec('ispec_tasks'))").stdout

    rows = X[:50].astype(object)
    rows.loc[0, "lactate"], rows.loc[1, "lactate"] = "<0.2", "2 mmol/L"
    with model_server(shell, logged) as port:
        answer = json.loads(ask(port, "/invocations", rows.to_csv(index=False), "text/csv"))
    with pytest.warns(match="read as the bound"):
        np.testing.assert_allclose(answer["predictions"], model.predict_proba(rows)[:, 1])


def test_a_model_from_the_lowest_versions_predicts_the_same_under_the_newest(terminal):
    clinic(1500).to_csv(terminal.folder / "clinic.csv", index=False)
    terminal.run(REPOSITORY / "build/lowest/bin/python", "-c", SAVE.format(learners=LEARNERS))
    source = shutil.copytree(
        REPOSITORY, terminal.folder / "source", ignore=shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info")
    )
    newest = environment(terminal.folder, NEWEST_PYTHON, source, "pytest", "pytest-xdist")
    expected = pd.read_csv(terminal.folder / "expected.csv")
    for name in map(str, LEARNERS):
        done = newest.run("ispec", "predict", f"models/{name}", "clinic.csv", "--out", "risks.csv")
        assert "Warning" not in done.stderr
        np.testing.assert_allclose(pd.read_csv(terminal.folder / "risks.csv")["prediction"], expected[name], atol=1e-9)
    Shell(source, newest.settings).run("pytest", "tests/stored")


@pytest.mark.parametrize("python", ["3.11", NEWEST_PYTHON])
@pytest.mark.parametrize("form", ["wheel", "git URL"])
def test_it_installs_outside_the_checkout_and_runs(terminal, python, form):
    package = f"git+{REPOSITORY.as_uri()}"
    if form == "wheel":
        tools = Shell(terminal.folder, {"HOME": os.environ["HOME"]})
        tools.run("git", "clone", "-q", REPOSITORY, "clone")
        tools.run("uv", "build", "-q", "-p", python, "--out-dir", "dist", "clone")  # by way of a source archive
        shutil.rmtree(terminal.folder / "clone")
        (package,) = terminal.folder.glob("dist/*.whl")
    shell = environment(terminal.folder, python, package).with_settings(ISPEC_HOME=str(terminal.folder / "home"))
    assert (
        "site-packages" in shell.run("python", "-c", "import ispec_tasks.graph.discovery._kernel as k; print(k)").stdout
    )
    assert "Deploy the stable model" in shell.run("ispec", "demo").stdout
    write_clinic_study(shell.folder)
    shell.run("ispec", "run", "study.yaml", "--out", "out")
    shell.run("ispec", "predict", "out/model", "clinic.csv")
