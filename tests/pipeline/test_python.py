"""`discover` and `run` as a notebook calls them, and the results that show themselves."""

import html
import logging
import os
import pickle
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression

from ispec_tasks import InputError, NoStableDistribution, Result, adapt, check, discover, evaluate, pool, run
from tests.support.steps import figures
from tests.support.tables import clinic, write_clinic_study

KEYS = {"target": "died", "site": "hospital", "patient": "patient"}
QUICK = {"evaluation": {"repeats": 1}}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder, new = tmp_path_factory.mktemp("evaluations"), clinic(900, seed=1, sites=["East", "Coast"])
    found = discover(clinic(), **KEYS)
    trained = run(found, **QUICK)
    evaluated = [evaluate(trained, rows, folder / name) for name, rows in new.groupby("hospital")]
    return {
        "discover": found,
        "run": trained,
        "check": check(trained, new),
        "evaluate": evaluated[0],
        "adapt": adapt(trained, new),
        "pool": pool(folder.iterdir()),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words", "file"),
    [
        ("discover", "Likely habits: 'lab_time'", "study.yaml"),
        ("run", "Deploy", "model/model.json"),
        ("check", "No fault", "check.json"),
        ("evaluate", "AUROC is 0.", "evaluation.json"),
        ("adapt", "From 900 local stays", "model.json"),
        ("pool", "mean AUROC over the sites", "metrics.csv"),
    ],
)
def test_every_result_has_one_shape(results, tmp_path, name, words, file):
    result = results[name]
    assert isinstance(result, Result)
    assert words in repr(result)
    assert len(repr(result).splitlines()) < 30
    page = result._repr_html_()
    assert (words in html.unescape(page), "<svg" in page, "P0-0" in page) == (True, True, False)
    assert {type(table) for table in result.tables.values()} == {pd.DataFrame}
    assert {isinstance(plot, Figure) for plot in result.plots.values()} == {True}
    assert (result.save(tmp_path / "saved") / file).is_file()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.slow
def test_metrics_are_the_files_table_everywhere(results, tmp_path):
    for name in ("run", "evaluate", "pool"):
        written = pd.read_csv(results[name].save(tmp_path / name) / "metrics.csv")
        assert list(results[name].metrics) == list(written)
        np.testing.assert_allclose(results[name].metrics["value"], written["value"], rtol=1e-5)
    row = figures(results["evaluate"]).get("external", "ispec", "(all)", "auroc")
    assert row.lower < row.value < row.upper


@pytest.mark.slow
def test_nothing_is_written_and_no_server_library_is_loaded(tmp_path):
    script = """
import sys, ispec_tasks as ispec
table = ispec.simulate_ward(0, rows_per_site=400).training
found = ispec.discover(table, target="y", site="site")
results = ispec.run(found, mutable=["habit"], save="ispec", evaluation={"repeats": 1})
print(results.model.mutable_, [name for name in ("prefect", "mlflow", "distributed") if name in sys.modules])
"""
    environment = os.environ | {"ISPEC_HOME": str(tmp_path / "home")}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == "['habit'] []", done.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_frame_a_file_and_a_study_file_give_one_result(tmp_path):
    study = write_clinic_study(tmp_path, clinic(1200), evaluation={"repeats": 1})
    keys = KEYS | QUICK | {"mutable": ["lab_time"], "knowledge": {"causes_nothing": ["lab_time"]}}
    first, *others = run(study), run(tmp_path / "clinic.csv", **keys), run(clinic(1200), **keys)
    for other in others:
        pd.testing.assert_frame_equal(other.metrics, first.metrics)


@pytest.mark.slow
def test_another_learner_reuses_the_cohort_and_the_graph(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("ispec"), "propagate", True)
    table, keys = clinic(900, seed=11), KEYS | QUICK | {"mutable": ["lab_time"]}

    def reused(table, **changes):
        caplog.clear()
        with caplog.at_level(logging.INFO, "ispec"):
            run(table, **keys | changes)
        said = caplog.messages
        return {before.split()[0] for before, line in pairwise(said) if "reused" in line}

    assert reused(table) == set()
    assert reused(table, learner=LogisticRegression(C=0.1)) >= {"Reading", "Learning"}
    assert reused(table, learner=LogisticRegression(C=0.2)).isdisjoint({"Searching", "Fitting", "Evaluating"})
    table.loc[0, "age"] += 1
    assert reused(table) == set()


@pytest.mark.slow
def test_inside_an_active_run_it_logs_there_and_leaves_the_run_open(own_home):
    mlflow.set_tracking_uri(f"sqlite:///{own_home}/mlflow/mlflow.db")
    try:
        experiment = mlflow.create_experiment("mine", str(own_home / "mine"))
        with mlflow.start_run(experiment_id=experiment) as mine:
            trained = run(clinic(900), mutable=["lab_time"], **KEYS, **QUICK)
            assert run(clinic(900), mutable=["lab_time"], track=False, **KEYS, **QUICK).run_id is None
            assert mlflow.active_run().info.run_id == mine.info.run_id
            assert mlflow.get_run(mine.info.run_id).info.status == "RUNNING"
        logged = mlflow.get_run(trained.run_id)
        assert (logged.info.experiment_id, logged.data.params["estimand"]) == (experiment, str(trained.model.estimand_))
    finally:
        mlflow.set_tracking_uri(None)
        os.environ.pop("MLFLOW_TRACKING_URI", None)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (clinic(300), {}, "target=..."),
        (clinic(300), {"target": "dead"}, "Did you mean 'died'"),
        (clinic(300), KEYS | {"mutabel": ["lab_time"]}, "Did you mean 'mutable'"),
        (clinic(300), KEYS | {"protection": 2}, "protection"),
        (clinic(300), KEYS | {"mutable": object()}, "must be text, a number"),
        (clinic(300).to_numpy(), KEYS, "must be a DataFrame"),
        (Path("absent.csv"), KEYS, "absent.csv"),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_bad_input_is_refused(table, keys, message):
    with pytest.raises(InputError, match=message):
        run(table, **keys)


def test_nothing_stable_is_raised_with_its_advice():
    table = clinic()[["age", "lab_time", "died"]]
    with pytest.raises(NoStableDistribution, match=r"causes_nothing: \[lab_time\]"):
        run(table, target="died", mutable=["lab_time"], search={"procedure": "paper"})
