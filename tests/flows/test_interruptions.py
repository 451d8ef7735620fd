"""The folder, the run and the registry agree, whatever happens while a model is retrained."""

import json
import os
import signal
from pathlib import Path

import pytest

from ispec_flows.servers.embedded import free_port
from ispec_tasks.tracking.registry import open_registry
from ispec_tasks.tracking.store import connect
from tests.support.agreement import disagreements
from tests.support.services import ask, kill_family, read_until, receiver, wait_for
from tests.support.tables import clinic, write_clinic_study

pytestmark = pytest.mark.slow

RETRAIN = "retrain", "study.yaml", "--out", "out"


@pytest.fixture
def champion(ispec, prefect_api, own_home, tmp_path):
    write_clinic_study(tmp_path, clinic(6000), name="s", evaluation={"repeats": 1, "max_folds": 0})
    ispec(*RETRAIN)


def test_a_rollback_during_a_retraining_stands(ispec, connected, champion):
    ispec(*RETRAIN, "--force")
    with connected.started("ispec", *RETRAIN, "--set", "seed=1") as running:
        read_until(running, "Learning the graph")
        running.send_signal(signal.SIGSTOP)
        ispec("rollback", "s")
        running.send_signal(signal.SIGCONT)
        printed, _ = running.communicate(timeout=300)
    assert "the champion changed from version 2 to 1" in printed
    assert (open_registry("s").champion().number, disagreements("s", Path("out"))) == ("1", [])
    assert "against the champion" in ispec(*RETRAIN, "--set", "seed=1")


@pytest.mark.parametrize("moment", ["Writing the report", "Logging to MLflow", "version", "alias"])
def test_a_kill_while_registering_is_made_good_by_the_next_run(ispec, connected, champion, moment):
    with connect() as client, connected.started("ispec", *RETRAIN, "--set", "seed=1") as running:
        read_until(running, moment if " " in moment else "Registering")
        while moment == "version" and len(client.search_model_versions()) == 1:
            pass
        while moment == "alias" and str(client.get_registered_model("s").aliases["champion"]) == "1":
            pass
        kill_family(running)
    ispec(*RETRAIN, "--set", "seed=1")
    assert disagreements("s", Path("out")) == []
    assert json.loads(Path("out/summary.json").read_text())["provenance"]["seed"] == "1"


def test_a_champion_that_cannot_be_opened_holds_the_gate_shut(ispec, champion, own_home):
    next(own_home.glob("mlflow/**/model/model.json")).write_text("{")
    assert "cannot be opened" in ispec("status", "study.yaml", code=6)
    assert "Version 2 of 's' was held back" in ispec(*RETRAIN, "--force")
    ispec("promote", "s", 2)
    ispec("status", "study.yaml")


def test_losing_the_prefect_server_loses_no_promotion(terminal, champion):
    port = free_port()
    shell = terminal.with_settings(
        PREFECT_API_URL=f"http://127.0.0.1:{port}/api",
        PREFECT_HOME=str(terminal.folder / "p"),
        PREFECT_CLIENT_MAX_RETRIES="1",  # each further one doubles the wait
    )
    with shell.serving("prefect", "server", "start", "--host", "127.0.0.1", "--port", port) as server:
        wait_for(lambda: ask(port, "/api/health"), "Prefect")
        with shell.started("ispec", *RETRAIN, "--force") as running:
            read_until(running, "Learning the graph")
            kill_family(server)
            printed, _ = running.communicate(timeout=400)
    assert (running.returncode, "Traceback" in printed) == (0, False), printed
    assert (open_registry("s").champion().number, disagreements("s", Path("out"))) == ("2", [])


def test_the_settings_of_other_programs_do_not_reach_the_embedded_servers(terminal, own_home):
    table = clinic()
    table.loc[:9, "lactate"] = 31
    write_clinic_study(terminal.folder, table, columns={"lactate": {"range": [0, 30]}})
    with receiver(status=403) as (proxy, requests):
        shell = terminal.with_settings(
            HTTP_PROXY=proxy, https_proxy=proxy, ALL_PROXY=proxy, NO_PROXY="", no_proxy="",
            PANDERA_VALIDATION_ENABLED="False",
            PREFECT_SERVER_API_AUTH_STRING="admin:theirs",
            PREFECT_API_DATABASE_CONNECTION_URL=f"sqlite+aiosqlite:///{terminal.folder}/theirs.db",
            PREFECT_RESULTS_PERSIST_BY_DEFAULT="true",
            PREFECT_TASKS_DEFAULT_PERSIST_RESULT="true",
            PREFECT_LOCAL_STORAGE_PATH=str(terminal.folder / "results"),
            MLFLOW_REGISTRY_URI=f"sqlite:///{terminal.folder}/theirs.db",
        )  # fmt: skip
        done = shell.run("ispec", *RETRAIN)
    assert "10 implausible values" in done.stderr
    assert (requests, list(terminal.folder.glob("theirs*")), list(terminal.folder.glob("results/*"))) == ([], [], [])


def test_the_server_of_a_prefect_profile_is_used(terminal, prefect_api):
    write_clinic_study(terminal.folder)
    (profiles := terminal.folder / "user/.prefect").mkdir(parents=True)
    lost = f"http://127.0.0.1:{free_port()}/api"
    (profiles / "profiles.toml").write_text(
        f'active = "old"\n[profiles.old]\nPREFECT_API_URL = "{lost}"\n'
        f'[profiles.team]\nPREFECT_API_URL = "{prefect_api}"\n'
    )
    shell = terminal.with_settings(HOME=os.fspath(profiles.parent))
    assert f"No Prefect server answers at {lost}" in shell.run("ispec", "run", "study.yaml", code=2).stderr
    assert "Connecting" in shell.with_settings(PREFECT_PROFILE="team").run("ispec", "run", "study.yaml").stderr
