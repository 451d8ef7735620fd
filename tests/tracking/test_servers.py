"""MLflow as a separate process: the tracking server and the user interface."""

import re
import signal

import psutil
import pytest
from mlflow import MlflowClient

from ispec_flows.servers.embedded import free_port
from tests.support.services import ask, is_gone, read_until, tracking_server, wait_for
from tests.support.tables import write_clinic_study

pytestmark = pytest.mark.slow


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
