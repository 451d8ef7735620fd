"""Real servers and real commands, on loopback, all stopped again."""

import contextlib
import os
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import pytest

from ispec_flows.servers import prefect_server

REPOSITORY = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return result


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@dataclass
class Shell:
    """A user's terminal: a working folder and an environment."""

    folder: Path
    settings: dict = field(default_factory=dict)

    @property
    def environment(self):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "MLFLOW_"))}
        return inherited | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONUNBUFFERED": "1"} | self.settings

    def with_settings(self, **settings):
        return Shell(self.folder, self.settings | settings)

    def run(self, *command, code=0, **options):
        done = subprocess.run(
            list(map(str, command)), cwd=self.folder, env=self.environment,
            stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600, **options,
        )  # fmt: skip
        assert done.returncode == code, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    def serving(self, *command):
        """For a server, which would stall once it had filled a pipe that nobody reads."""
        return self.started(*command, output=subprocess.DEVNULL)

    @contextlib.contextmanager
    def started(self, *command, output=subprocess.PIPE):
        """Yields a process whose output is a pipe. Whatever is left of it afterwards is killed."""
        process = subprocess.Popen(
            list(map(str, command)), cwd=self.folder, env=self.environment, start_new_session=True,
            stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT, text=True,
        )  # fmt: skip
        with process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                        with contextlib.suppress(psutil.NoSuchProcess):
                            member.kill()


def read_until(process, text):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if text in line:
            return "".join(lines)
    pytest.fail(f"The command ended without printing {text!r}:\n{''.join(lines)}")


@pytest.fixture(scope="session")
def prefect_api():
    """One server for each test process. Flows that run inside the process use it too."""
    with prefect_server() as address:
        from prefect.settings import PREFECT_API_URL, temporary_settings

        from ispec_flows.commands.launching import wait_for_history

        with temporary_settings({PREFECT_API_URL: address}):
            yield address
            wait_for_history()


@pytest.fixture
def terminal(tmp_path):
    """As a new user has it: no server, and the test process's own ISPEC_HOME."""
    return Shell(tmp_path)


@pytest.fixture
def connected(terminal, prefect_api):
    return terminal.with_settings(PREFECT_API_URL=prefect_api)


@pytest.fixture
def ispec(tmp_path, monkeypatch, capsys):
    """The command line inside this process, which spares each test the imports."""
    from ispec_flows.cli import run_command
    from ispec_tasks.common.progress import log

    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        log.handlers[:] = [handler for handler in log.handlers if handler.name != "terminal"]
        found = run_command(list(map(str, arguments)))
        output = capsys.readouterr()
        assert found == code, output.out + output.err
        return output.out + output.err

    yield call
    log.handlers[:] = [handler for handler in log.handlers if handler.name != "terminal"]
