"""The commands of docs/operations.md against real servers. Only ports, paths and passwords differ from the page."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from ispec_flows.servers.embedded import free_port
from tests.support.agreement import disagreements
from tests.support.postgres import find_programs, postgres
from tests.support.services import REPOSITORY, ask, read_until, wait_for
from tests.support.tables import clinic, write_clinic_study

pytestmark = pytest.mark.servers


def typed(heading, **changes):
    """The commands in the first block under a heading."""
    text = (REPOSITORY / "docs/operations.md").read_text().partition(f"# {heading}\n")[2]
    block = re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].replace("\\\n", "")
    block = re.sub("|".join(map(re.escape, changes)), lambda found: str(changes[found[0]]), block) if changes else block
    return [shlex.split(line, comments=True) for line in block.splitlines()]


def exported(command):
    return dict([command[1].split("=", 1)])


def test_retraining_and_serving_on_mlflow_with_postgresql(terminal, prefect_api, own_home, monkeypatch):
    if not find_programs():
        pytest.skip("PostgreSQL is not installed")
    port, serving_port = free_port(), free_port()
    write_clinic_study(terminal.folder, clinic(6000), name="study")
    with postgres() as (database_port, settings):
        changes = {"USER:PASSWORD@127.0.0.1": f"ispec:secret@127.0.0.1:{database_port}", "5000": port}
        _, create, start, export = typed(
            "MLflow on PostgreSQL", **changes, **{"/srv/mlflow": terminal.folder / "files"}
        )
        terminal.with_settings(**settings).run(*create)
        with terminal.serving(*start):
            wait_for(lambda: ask(port, "/health"), "MLflow")
            shell = terminal.with_settings(**exported(export), PREFECT_API_URL=prefect_api)
            monkeypatch.setenv(*exported(export).popitem())
            retrain, _, status, rollback = typed("Retrain on a schedule")
            out = terminal.folder / "outputs/study-retrained"

            shell.run(*retrain)
            assert "Version 2 of 'study' is the champion" in shell.run(*retrain, "--force").stdout
            assert "Version 1 of 'study' is the champion again" in shell.run(*rollback).stdout
            assert disagreements("study", out) == []
            shell.run("ispec", "promote", "study", 2)
            assert "version 2 of 'study'" in shell.run(*status).stdout
            shell.run(*retrain, "--force")
            shell.run("ispec", "prune", "study.yaml", "--older-than", 0, "--keep", 1, "--yes")
            assert disagreements("study", out) == []

            shell.run("ispec", "predict", "models:/study@champion", "clinic.csv", "--out", "risks.csv")
            with shell.serving(*typed("Serving", **{"5001": serving_port})[1]):
                wait_for(lambda: ask(serving_port, "/ping"), "the model")
                rows = (terminal.folder / "clinic.csv").read_bytes()
                risks = json.loads(ask(serving_port, "/invocations", rows, "text/csv"))["predictions"]
            np.testing.assert_allclose(risks, pd.read_csv(terminal.folder / "risks.csv")["prediction"])


def test_the_worker_commands(terminal, own_home):
    write_clinic_study(terminal.folder, name="worked")
    deployments = (REPOSITORY / "prefect.yaml").read_text()
    (terminal.folder / "prefect.yaml").write_text(deployments.replace("conf/demo.yaml", "study.yaml"))
    start, export, *steps, work = typed("Prefect workers", **{"4200": (port := free_port())})
    shell = terminal.with_settings(HOME=str(terminal.folder))
    with shell.serving(*start):
        wait_for(lambda: ask(port, "/api/health"), "Prefect")
        shell = shell.with_settings(**exported(export))
        for step in steps:
            shell.run(*step)
        with shell.started(*work) as worker:
            assert "Version 1 of 'worked' is the champion" in read_until(worker, "Finished in state Promoted")
    assert disagreements("worked", terminal.folder / "outputs/demo-retrained") == []
    shell.run("ispec", "status", "study.yaml", "--max-age", 1)


def test_the_backup_recipe(ispec, terminal, prefect_api, own_home):
    write_clinic_study(terminal.folder)
    ispec("retrain", "study.yaml")
    text = (REPOSITORY / "docs/operations.md").read_text().partition("**Backup.**")[2]
    back_up, *restore = re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].splitlines()
    terminal.run("sh", "-ec", back_up.replace("~/.ispec", str(own_home)))
    own_home.rename(own_home.with_name("lost"))
    elsewhere = terminal.with_settings(HOME=str(terminal.folder / "new user"), ISPEC_HOME="")
    assert "is in good health" in elsewhere.run("sh", "-ec", "\n".join(restore)).stdout
