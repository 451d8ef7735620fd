import signal

import psutil
import pytest

from ispec_flows.servers import free_port
from tests.support.services import REPOSITORY, is_gone, read_until, wait_for
from tests.support.tables import clinic, write_clinic_study

pytestmark = pytest.mark.slow


def test_a_schedule_fires_by_itself_and_ctrl_c_leaves_nothing(terminal, rng):
    shell, table = terminal.with_settings(ISPEC_HOME=str(terminal.folder / "home")), clinic()
    write_clinic_study(shell.folder, table, name="scheduled")
    every_15_seconds = "* * * * * */15"

    with shell.started("ispec", "schedule", "study.yaml", "--cron", every_15_seconds, "--port", free_port()) as serving:
        printed = read_until(serving, "Version 1 of 'scheduled' is the champion")
        printed += read_until(serving, "Skipped. The data, the study and the code are unchanged")
        table.assign(died=rng.permutation(table["died"])).to_csv(shell.folder / "next.csv", index=False)
        (shell.folder / "next.csv").replace(shell.folder / "clinic.csv")
        printed += read_until(serving, "Version 2 of 'scheduled' was held back")

        family = psutil.Process(serving.pid).children(recursive=True)
        listening = [
            link
            for member in family
            if not is_gone(member)
            for link in member.net_connections()
            if link.status == "LISTEN"
        ]
        assert {link.laddr.ip for link in listening} == {"127.0.0.1"}
        serving.send_signal(signal.SIGINT)
        printed += serving.communicate(timeout=120)[0]
        wait_for(lambda: all(map(is_gone, family)), "the server to stop", seconds=30)
    assert "Traceback" not in printed
    assert "Version 1 is the first champion" in shell.run("ispec", "rollback", "scheduled", code=2).stderr


def test_prefect_yaml_deploys_to_a_worker(connected):
    write_clinic_study(connected.folder, name="worked")
    (connected.folder / "prefect.yaml").write_text((REPOSITORY / "prefect.yaml").read_text())
    shell = connected.with_settings(PREFECT_HOME=str(connected.folder / "prefect"))
    shell.run("prefect", "--no-prompt", "work-pool", "create", "ispec", "--type", "process")
    shell.run("prefect", "--no-prompt", "deploy", "--all")
    shell.run("prefect", "deployment", "run", "ispec-retrain/nightly", "-p", "study=study.yaml", "-p", "out=out")
    shell.run("prefect", "worker", "start", "--pool", "ispec", "--run-once")
    assert (shell.folder / "out/model/model.json").is_file()
