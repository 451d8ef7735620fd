"""Real servers and real commands, on loopback, all stopped again."""

import contextlib
import http.client
import http.server
import os
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import pytest

from ispec_flows.servers.embedded import free_port, prefect_server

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
        inherited["PREFECT_API_AUTH_STRING"] = os.environ.get("PREFECT_API_AUTH_STRING", "")  # of `prefect_api`
        inherited["HOME"] = (inherited | self.settings)["ISPEC_HOME"]  # which has no Prefect profiles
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
                    kill_family(process)


def read_until(process, text, seconds=400):
    limit = threading.Timer(seconds, kill_family, [process])
    limit.start()
    lines = []
    try:
        for line in process.stdout:
            lines.append(line)
            if text in line:
                return "".join(lines)
    finally:
        limit.cancel()
    pytest.fail(f"The command ended without printing {text!r}:\n{''.join(lines)}")


@pytest.fixture(scope="session")
def prefect_api():
    """One server for each test process. Flows that run inside the process use it too."""
    with prefect_server() as address:
        from ispec_flows.commands.launching import wait_for_history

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
    from ispec_tasks.common import log

    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        log.handlers[:] = [handler for handler in log.handlers if handler.name != "terminal"]
        found = run_command(list(map(str, arguments)))
        output = capsys.readouterr()
        assert found == code, output.out + output.err
        return output.out + output.err

    yield call
    log.handlers[:] = [handler for handler in log.handlers if handler.name != "terminal"]


def ask(port, path, body=None, content_type="application/json", status=200):
    """The answer's text, or None while nothing answers."""
    with contextlib.suppress(OSError), contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, 30)) as link:
        link.request("GET" if body is None else "POST", path, body, {"Content-Type": content_type})
        response = link.getresponse()
        text = response.read().decode()
        assert response.status == status, text
        return text or "empty"


@contextlib.contextmanager
def tracking_server(shell, port, database="sqlite:///server.db"):
    command = "mlflow", "server", "--backend-store-uri", database, "--artifacts-destination", "artifacts"
    light = shell.with_settings(MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false")
    with light.serving(*command, "--host", "127.0.0.1", "--port", port, "--workers", 1) as process:
        wait_for(lambda: ask(port, "/health"), "the tracking server")
        yield process


@contextlib.contextmanager
def model_server(shell, uri):
    """Yields its port."""
    serve = "mlflow", "models", "serve", "-m", uri, "--env-manager", "local"
    with shell.serving(*serve, "--host", "127.0.0.1", "--port", port := free_port()):
        wait_for(lambda: ask(port, "/ping"), "the model server")
        yield port


@contextlib.contextmanager
def receiver(status=200):
    """A webhook, or a proxy, on loopback. Yields its address and the list of the bodies that it gets."""
    bodies = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode())
            self.send_response(status)
            self.end_headers()

        do_GET = do_CONNECT = do_POST

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", bodies
        finally:
            server.shutdown()


def kill_family(process):
    for member in [*psutil.Process(process.pid).children(recursive=True), process]:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()


@pytest.fixture
def own_home(tmp_path, monkeypatch):
    """With a store of its own, which is a copy since a new one takes seconds."""
    from ispec_tasks.tracking.store import connect

    template = Path(os.environ["ISPEC_HOME"], "template")
    if not template.exists():
        monkeypatch.setenv("ISPEC_HOME", str(template))
        with connect():
            pass
    monkeypatch.setenv("ISPEC_HOME", str(home := shutil.copytree(template, tmp_path / "home")))
    return home
