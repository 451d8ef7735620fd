"""Runs that are killed, crowded, starved of disk or spread over a cluster all end as an undisturbed one does."""

import contextlib
import errno
import os
import resource
import signal
from pathlib import Path

import psutil
import pytest
from distributed import Client

from ispec_flows.servers.embedded import free_port
from tests.support.services import Shell, is_gone, read_until, wait_for
from tests.support.tables import clinic, write_clinic_study

pytestmark = pytest.mark.slow

STAGES = [
    "Reading",
    "Building",
    "Learning",
    "Bootstrapping",
    "Searching",
    "Fitting",
    "Evaluating",
    "Writing",
    "Logging",
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    settings = {"evaluation": {"repeats": 120}, "discovery": {"bootstrap": 6}}
    return write_clinic_study(tmp_path_factory.mktemp("study"), clinic(9000), name="faulty", **settings)


@pytest.fixture(scope="module")
def undisturbed(study, prefect_api):
    Shell(study.parent, {"PREFECT_API_URL": prefect_api}).run("ispec", "run", study, "--out", "out")
    return (study.parent / "out/metrics.csv").read_bytes()


@pytest.fixture
def shell(connected):
    connected.run("ispec", "clear-cache")
    return connected


def snapshot(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_killed_in_each_stage_ends_with_the_same_metrics(study, undisturbed, shell):
    out = shell.folder / "out"
    for stage in STAGES:
        with shell.started("ispec", "run", study, "--out", out) as running:
            read_until(running, stage)
            family = psutil.Process(running.pid).children(recursive=True)
            running.kill()
            wait_for(lambda family=family: all(map(is_gone, family)), "the workers to end", seconds=30)
        assert not out.exists() or (out / "metrics.csv").read_bytes() == undisturbed

    assert shell.run("ispec", "run", study, "--out", out).stderr.count("reused") == 8
    assert (out / "metrics.csv").read_bytes() == undisturbed
    assert [path.name for path in shell.folder.iterdir()] == ["out"]


def test_two_runs_at_once_in_a_new_home_do_not_collide(study, undisturbed, terminal):
    shell = terminal.with_settings(ISPEC_HOME=str(terminal.folder / "home"))
    command = "ispec", "run", study, "--out", "out"
    with shell.with_settings(PYTHONHASHSEED="1").started(*command) as first, shell.started(*command) as second:
        for running in (first, second):
            printed, _ = running.communicate(timeout=500)
            assert running.returncode == 0, printed
            assert "Traceback" not in printed
    assert (shell.folder / "out/metrics.csv").read_bytes() == undisturbed


def test_ctrl_c_leaves_no_server_and_no_running_run(study, terminal):
    from mlflow import MlflowClient

    home = terminal.folder / "home"
    with terminal.with_settings(ISPEC_HOME=str(home)).started("ispec", "run", study, "--out", "out") as running:
        read_until(running, "Evaluating")
        family = psutil.Process(running.pid).children(recursive=True)
        os.killpg(running.pid, signal.SIGINT)
        printed, _ = running.communicate(timeout=60)
        wait_for(lambda: all(map(is_gone, family)), "the server to stop", seconds=30)
    assert (running.returncode, "Traceback" in printed) == (130, False), printed
    assert [run.info.status for run in MlflowClient(f"sqlite:///{home}/mlflow/mlflow.db").search_runs(["1"])] == [
        "KILLED"
    ]
    assert not (terminal.folder / "out").exists()


def test_a_full_disk_leaves_the_previous_results_intact(study, undisturbed, connected):
    # A limit on the size of files fails a write part-way, as a full disk does, and needs no privileges.
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    out = study.parent / "out"
    before = snapshot(out)
    done = connected.run("ispec", "run", study, "--repeats", 2, "--out", out, code=1, preexec_fn=fill_disk)
    assert os.strerror(errno.EFBIG) in done.stderr
    assert snapshot(out) == before
    assert not list(out.parent.glob(".*"))


@pytest.mark.parametrize("kills_a_worker", [False, True])
def test_a_dask_cluster_gives_the_same_metrics(study, undisturbed, shell, kills_a_worker):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    on_loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
    elsewhere = Shell(Path(shell.folder, "workers"), {"ISPEC_HOME": str(shell.folder / "workers")})
    elsewhere.folder.mkdir()

    with contextlib.ExitStack() as stack:
        stack.enter_context(elsewhere.serving("dask", "scheduler", "--port", port, *on_loopback))
        worker = "dask", "worker", address, "--nthreads", 1, "--no-nanny", *on_loopback
        workers = [stack.enter_context(elsewhere.serving(*worker)) for _ in range(2)]
        client = stack.enter_context(Client(address, timeout=120))
        client.wait_for_workers(2, timeout=120)

        running = stack.enter_context(
            shell.started("ispec", "run", study, "--set", f"compute.dask={address}", "--out", "out")
        )
        read_until(running, "Evaluating")
        wait_for(lambda: all(client.processing().values()), "both workers to be busy")
        if kills_a_worker:
            workers[0].kill()
        printed, _ = running.communicate(timeout=400)
    assert running.returncode == 0, printed
    assert (shell.folder / "out/metrics.csv").read_bytes() == undisturbed


@pytest.mark.parametrize("lost", ["every worker from the start", "the workers", "the scheduler"])
def test_a_cluster_that_cannot_work_ends_the_run_with_a_message(study, shell, lost):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    on_loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
    settings = "--set", f"compute.dask={address}", "--set", "compute.wait_seconds=3"
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(shell.serving("dask", "scheduler", "--port", port, *on_loopback))
        client = stack.enter_context(Client(address, timeout=120))
        if lost != "every worker from the start":
            worker = stack.enter_context(shell.serving("dask", "worker", address, "--no-nanny", *on_loopback))
            client.wait_for_workers(1, timeout=120)
        running = stack.enter_context(shell.started("ispec", "run", study, *settings, "--out", "out"))
        if lost != "every worker from the start":
            wait_for(lambda: any(client.processing().values()), "the worker to be busy")
            client.close()
            (scheduler if lost == "the scheduler" else worker).kill()
        printed, _ = running.communicate(timeout=200)
    assert (running.returncode, "Traceback" in printed) == (1, False), printed
    assert ("was lost" if lost == "the scheduler" else "has had no workers") in printed


def run_and_kill_a_worker(shell, study, *options):
    with shell.started("ispec", "run", study, "--out", "out", "--set", "compute.workers=2", *options) as running:
        read_until(running, "Evaluating")
        workers = [child for child in psutil.Process(running.pid).children() if "LokyProcess" in str(child.cmdline())]
        assert 1 <= len(workers) <= 2
        workers[0].kill()
        return running, running.communicate(timeout=200)[0]


def test_prefect_retries_the_work_of_a_worker_that_is_killed(study, undisturbed, shell):
    running, printed = run_and_kill_a_worker(shell, study)
    assert (running.returncode, "Traceback" in printed) == (0, False), printed
    assert (shell.folder / "out/metrics.csv").read_bytes() == undisturbed


def test_a_local_worker_that_is_killed_ends_the_run_with_a_message(study, shell):
    running, printed = run_and_kill_a_worker(shell, study, "--local")
    assert (running.returncode, "Traceback" in printed, "was killed" in printed) == (1, False, True), printed
