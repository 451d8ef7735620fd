import json
import signal
import time
from datetime import timedelta

import psutil
import pytest

from ispec_flows.operations.journal import Journal, Schedule
from ispec_flows.operations.timetable import Timetable, now
from ispec_flows.servers.embedded import free_port
from ispec_tasks.study import load_study
from tests.support.services import is_gone, read_until, receiver, wait_for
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


def status(shell, code=0):
    return json.loads(shell.run("ispec", "status", "study.yaml", "--json", code=code).stdout)


def test_a_schedule_that_is_killed_in_mid_run_makes_that_run_up_once(terminal):
    shell = terminal.with_settings(ISPEC_HOME=str(terminal.folder / "home"))
    write_clinic_study(shell.folder, name="killed")
    command = "ispec", "schedule", "study.yaml", "--port", free_port(), "--cron"

    with shell.started(*command, "* * * * * */10") as serving:
        read_until(serving, "Learning the graph")
        family = psutil.Process(serving.pid).children(recursive=True)
        serving.kill()
        wait_for(lambda: all(map(is_gone, family)), "everything to stop", seconds=30)
    time.sleep(10)
    health = status(shell, code=6)
    assert ([run["outcome"] for run in health["runs"]], bool(health["overdue"])) == (["interrupted"], True)

    with shell.started(*command, "0 2 29 2 *") as serving:
        read_until(serving, "Version 1 of 'killed' is the champion")
        wait_for(lambda: status(shell)["runs"][-1]["outcome"] == "promoted", "the run to end")
        health = status(shell)
    assert [run["outcome"] for run in health["runs"]] == ["interrupted", "promoted"]
    assert health["next_run"][4:16] == "-02-29T02:00"

    assert "has died" in status(shell, code=6)["problems"][0]
    shell.run("ispec", "unschedule", "study.yaml")
    assert status(shell)["schedule"] is None


def test_missed_nights_are_on_record_and_one_run_makes_up_for_them(connected, own_home):
    study = load_study(write_clinic_study(connected.folder, name="missed"))
    with Journal(study).editing() as record:
        record.schedule = Schedule(timetable=Timetable("0 2 * * *"), served_until=now() - timedelta(days=3))
    assert len(status(connected, code=6)["overdue"]) == 3

    with receiver() as (address, notices):
        shell = connected.with_settings(ISPEC_WEBHOOK=address)
        with shell.started("ispec", "schedule", "study.yaml", "--cron", "0 2 * * *") as serving:
            assert "3 runs, from" in read_until(serving, "is the champion")
            wait_for(lambda: Journal(study).read().schedule.run_id is None, "the run to end")
            time.sleep(7)
            assert [run["outcome"] for run in status(shell)["runs"]] == ["missed", "promoted"]
    assert [json.loads(notice)["event"] for notice in notices] == ["missed", "promoted"]


def test_stopping_either_of_two_copies_leaves_the_other_at_work(connected, own_home):
    write_clinic_study(connected.folder, name="twice")
    command = "ispec", "schedule", "study.yaml", "--cron", "* * * * * */20"
    with connected.started(*command) as first:
        read_until(first, "Prefect shows")
        with connected.started(*command) as second, connected.started(*command) as third:
            for copy in (second, third):
                read_until(copy, "takes over")
            second.terminate()
            second.communicate(timeout=60)
            read_until(first, "Skipped")
            first.terminate()
            read_until(third, "Skipped")


def test_a_run_that_hangs_is_stopped_and_reported(connected, own_home):
    study = load_study(write_clinic_study(connected.folder, name="hung", retraining={"max_hours": 0.0001}))
    with connected.started("ispec", "schedule", "study.yaml", "--cron", "* * * * * */10") as serving:
        read_until(serving, "It was stopped after")
        wait_for(lambda: any("max_hours" in run.reason for run in Journal(study).read().runs), "the record")
