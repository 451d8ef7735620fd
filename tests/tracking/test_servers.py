"""MLflow as a separate process: the tracking server, the served model and the user interface."""

import contextlib
import http.client
import json
import re
import signal

import numpy as np
import pandas as pd
import psutil
import pytest
from mlflow import MlflowClient

from ispec_flows.servers import free_port
from tests.support.services import is_gone, read_until, wait_for
from tests.support.tables import clinic, write_clinic_study

pytestmark = pytest.mark.slow


def ask(port, path, body=None, content_type="application/json"):
    """The answer's text, or None while nothing answers."""
    with contextlib.suppress(OSError), contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, 30)) as link:
        link.request("GET" if body is None else "POST", path, body, {"Content-Type": content_type})
        response = link.getresponse()
        text = response.read().decode()
        assert response.status == 200, text
        return text or "empty"


@contextlib.contextmanager
def tracking_server(shell, port):
    command = "mlflow", "server", "--backend-store-uri", "sqlite:///server.db", "--artifacts-destination", "artifacts"
    light = shell.with_settings(MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false")
    with light.serving(*command, "--host", "127.0.0.1", "--port", port, "--workers", 1):
        wait_for(lambda: ask(port, "/health"), "the tracking server")
        yield


def test_the_served_model_answers_as_predict_does(connected, rng):
    def table(n_rows, seed):
        rows = clinic(n_rows, seed, sites=[1, 2, 3])
        return rows.assign(diabetic=rng.choice(["yes", "no"], n_rows), ward=rng.integers(1, 4, n_rows))

    features = [
        "age",
        {"lactate": {"range": [0, 30]}},
        "admission",
        "diabetic",
        {"ward": {"type": "category"}},
        "lab_time",
    ]
    write_clinic_study(connected.folder, table(3000, 0), name="served", features=features)
    rows = table(40, 1).drop(columns="died")
    rows.loc[0, "lactate"], rows.loc[1, "admission"], rows.loc[2, "admission"] = 999, None, "airlift"
    rows.to_csv(connected.folder / "new.csv", index=False)
    connected.run("ispec", "retrain", "study.yaml")
    connected.run("ispec", "predict", "models:/served@champion", "new.csv", "--out", "p.csv")
    expected = pd.read_csv(connected.folder / "p.csv")["prediction"]

    port = free_port()
    store = connected.with_settings(
        MLFLOW_TRACKING_URI=f"sqlite:///{connected.environment['ISPEC_HOME']}/mlflow/mlflow.db"
    )
    serve = "mlflow", "models", "serve", "-m", "models:/served@champion", "--env-manager", "local"
    with store.serving(*serve, "--host", "127.0.0.1", "--port", port):
        wait_for(lambda: ask(port, "/ping"), "the model server")
        requests = [
            (json.dumps({"dataframe_records": json.loads(rows.to_json(orient="records"))}), "application/json"),
            (json.dumps({"dataframe_split": json.loads(rows.to_json(orient="split"))}), "application/json"),
            (rows.to_csv(index=False), "text/csv"),
        ]
        for request in requests:
            np.testing.assert_allclose(json.loads(ask(port, "/invocations", *request))["predictions"], expected)


def test_a_separate_server_is_used_retried_and_survived(connected):
    port = free_port()
    shell = connected.with_settings(MLFLOW_TRACKING_URI=f"http://127.0.0.1:{port}")
    write_clinic_study(shell.folder, name="remote")

    impatient = shell.with_settings(MLFLOW_HTTP_REQUEST_MAX_RETRIES="1")
    assert "were kept in kept" in impatient.run("ispec", "run", "study.yaml", "--out", "kept", code=4).stderr
    assert (shell.folder / "kept/model/model.json").is_file()

    with shell.started("ispec", "run", "study.yaml") as running:
        read_until(running, "Prefect")
        with tracking_server(shell, port):  # it is still starting when the run first asks for it
            printed, _ = running.communicate(timeout=400)
            assert running.returncode == 0, printed
            run = MlflowClient(f"http://127.0.0.1:{port}").get_run(re.search(r"MLflow: run (\w+)", printed)[1])
            assert (run.info.status, run.data.params["mutable"]) == ("FINISHED", "lab_time")

            assert "is the champion" in shell.run("ispec", "retrain", "study.yaml").stdout
            shell.run("ispec", "evaluate", "models:/remote@champion", "clinic.csv")


def test_the_user_interface_is_light_on_loopback_and_stops(terminal):
    port = free_port()
    with terminal.started("ispec", "ui", "--port", port) as serving:
        read_until(serving, f"http://127.0.0.1:{port}")
        assert "MLflow" in ask(port, "/")
        family = psutil.Process(serving.pid).children(recursive=True)
        assert len(family) <= 4
        serving.send_signal(signal.SIGINT)
        serving.communicate(timeout=60)
        wait_for(lambda: all(map(is_gone, family)), "MLflow to stop", seconds=30)
