"""MLflow as a separate process: the tracking server and the user interface."""

import base64
import re
import signal
from pathlib import Path

import httpx
import psutil
import pytest
from mlflow import MlflowClient

from ispec_flows.servers.embedded import free_port
from ispec_tasks import ISpecClassifier
from ispec_tasks.tracking.registry import open_registry
from tests.support.services import is_gone, read_until, tracking_server, wait_for
from tests.support.tables import clinic, write_clinic_study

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


def password_of(serving):
    path = Path(read_until(serving, "The password is in").split()[-1])
    assert path.stat().st_mode & 0o777 == 0o600
    return path.read_text().strip()


def test_the_user_interface_is_its_owners_alone_is_light_and_stops(terminal, own_home):
    table, port = clinic(300), free_port()
    ISpecClassifier(mutable=[]).fit(table[["age"]], table["died"]).save(terminal.folder / "model")
    registry = open_registry("s")
    registry.register_folder(terminal.folder / "model")
    address, crown = f"http://127.0.0.1:{port}", {"name": "s", "alias": "champion", "version": "1"}

    with (
        terminal.started("ispec", "ui", "--port", port) as serving,
        httpx.Client(base_url=address, trust_env=False) as page,
    ):
        owner = "anyone", password_of(serving)

        def promote(**options):
            return page.post("/api/2.0/mlflow/registered-models/alias", json=crown, **options).status_code

        assert (page.get("/").status_code, promote(), promote(auth=("anyone", "guess"))) == (401, 401, 401)
        assert promote(auth=owner, headers={"Origin": "http://localhost:1"}) == 403
        assert registry.champion() is None
        assert "MLflow" in page.get("/", auth=owner).text
        assert promote(auth=owner, headers={"Origin": address}) == 200
        assert registry.champion().number == "1"
        version = page.get("/api/2.0/mlflow/model-versions/get", params={"name": "s", "version": 1}, auth=owner).json()
        card = {"run_uuid": version["model_version"]["run_id"], "path": "model_card.md"}
        assert "Model card" in page.get("/get-artifact", params=card, auth=owner).text

        family = psutil.Process(serving.pid).children(recursive=True)
        assert len(family) <= 4
        serving.send_signal(signal.SIGINT)
        serving.communicate(timeout=60)
        wait_for(lambda: all(map(is_gone, family)), "MLflow to stop", seconds=30)


def test_a_schedule_is_its_owners_alone(terminal, own_home):
    write_clinic_study(terminal.folder)
    port = free_port()
    with (
        terminal.started("ispec", "schedule", "study.yaml", "--cron", "0 2 29 2 *", "--port", port) as serving,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as page,
    ):
        owner = {"Authorization": f"Basic {base64.b64encode(password_of(serving).encode()).decode()}"}
        (deployment,) = page.post("/api/deployments/filter", headers=owner).json()
        path = f"/api/deployments/{deployment['id']}"

        foreign = page.post(f"{path}/pause_deployment", headers={"Origin": "http://localhost:1"})
        assert (foreign.status_code, foreign.headers.get("access-control-allow-origin")) == (401, None)
        assert page.get(path, headers=owner).json()["paused"] is False
        assert page.get("/ui-settings").json()["auth"] == "BASIC"  # so its page asks for the password
        page.post(f"{path}/pause_deployment", headers=owner)
        assert page.get(path, headers=owner).json()["paused"] is True


def test_the_server_of_one_run_answers_no_stranger(prefect_api):
    assert httpx.post(f"{prefect_api}/deployments/filter", trust_env=False).status_code == 401


def test_nor_does_the_one_that_a_flow_starts_from_python(terminal):
    program = (
        "import httpx, ispec_flows.run, prefect\n"
        "with prefect.get_client(sync_client=True) as client:\n"
        "    client.read_deployments()\n"
        "    print(httpx.post(f'{client.api_url}deployments/filter', trust_env=False).status_code)"
    )
    assert terminal.run("python", "-c", program).stdout.split()[-1] == "401"
