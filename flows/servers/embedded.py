"""Embedded Prefect and MLflow servers: on loopback, behind a password, and gone when we are."""

from __future__ import annotations

import contextlib
import http.client
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from filelock import FileLock

from ispec_flows.servers.logins import new_password, password_on_file
from ispec_flows.servers.prefect_address import named_server
from ispec_tasks.common import NO_TELEMETRY, InputError, home, keeping_variables, log, private_home

LOOPBACK = "127.0.0.1"
_START_SECONDS = 300  # the slowest start seen, on a busy machine without bytecode, took 175
_SECONDS_TO_CALL_HUNG = 120  # under load on SQLite, Prefect has stalled for 70 and recovered
_SECONDS_BETWEEN_CHECKS = 2  # so that it is back before a client's retries run out

# The user's settings for their own servers would point ours at their database, or put a password on it.
_NOT_FOR_SERVERS = ("PREFECT_", "MLFLOW_", "UVICORN_", "WEB_CONCURRENCY")
_PREFECT_SETTINGS = {
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_SERVER_LOGGING_LEVEL": "ERROR",
    # With the defaults, the history of quick tasks is lost when the server stops.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT__SERVER_FINAL": "1",
}
_FOR_ONE_RUN = {"PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_UI_ENABLED": "0"}
_FOR_A_SCHEDULE = {"PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs"}  # after 90 days


def require_posix() -> None:
    if sys.platform == "win32":
        raise InputError(
            "On Windows ispec cannot start servers. 'ispec run --local' and 'ispec demo --local' need none, and nor "
            "does scoring. For the rest, use WSL."
        )


def start_supervised(
    module: Sequence[str], environment: Mapping[str, str], output: IO[bytes] | None = None, folder: Path | None = None
) -> subprocess.Popen[bytes]:
    """It ends with all its children when `stop` is called, or when this process does."""
    require_posix()
    command = [sys.executable, "-I", str(Path(__file__).with_name("supervisor.py")), *module]
    path = os.pathsep.join([str(Path(sys.executable).parent), environment.get("PATH", "")])
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=output, stderr=output,
        env={**environment, "PATH": path}, cwd=folder, start_new_session=True,
    )  # fmt: skip


def stop(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None
    process.stdin.close()
    process.wait()


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: Path
    launch: Callable[[], subprocess.Popen[bytes]]

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.port}"

    def answers(self, path: str) -> bool:
        link = http.client.HTTPConnection(LOOPBACK, self.port, timeout=5)
        with contextlib.suppress(OSError, http.client.HTTPException), contextlib.closing(link):
            link.request("GET", path)
            return link.getresponse().status == http.client.OK
        return False

    def wait_until_ready(self, path: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            if self.answers(path):
                return
            time.sleep(0.05)
        raise OSError(f"The embedded server did not start. Its log is {self.log}")

    @contextlib.contextmanager
    def kept_alive(self, path: str) -> Iterator[None]:
        """Inside the block it is started again whenever it dies or hangs."""
        is_over = threading.Event()

        def watch() -> None:
            last_answer = time.monotonic()
            while not is_over.wait(_SECONDS_BETWEEN_CHECKS):
                if self.process.poll() is None and self.answers(path):
                    last_answer = time.monotonic()
                elif self.process.poll() is not None or time.monotonic() - last_answer > _SECONDS_TO_CALL_HUNG:
                    log.warning("Warning: the embedded server has stopped, and is being started again.")
                    stop(self.process)
                    self.process, last_answer = self.launch(), time.monotonic()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            is_over.set()
            watcher.join()


def free_port(wanted: int = 0, *, patience: float = 0) -> int:
    """Any free port, or the wanted one. `patience` is in seconds, for a server that is still closing."""
    deadline = time.monotonic() + patience
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError, OverflowError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((LOOPBACK, wanted))
            return int(probe.getsockname()[1])
        if time.monotonic() >= deadline:
            raise InputError(f"Port {wanted} is in use, or not allowed. Choose another with --port.")
        time.sleep(0.5)


@contextlib.contextmanager
def supervised(module: Sequence[str], port: int, log: Path, settings: Mapping[str, str]) -> Iterator[Server]:
    log.parent.mkdir(parents=True, exist_ok=True)
    inherited = {name: value for name, value in os.environ.items() if not name.upper().startswith(_NOT_FOR_SERVERS)}
    with log.open("wb") as output:

        def launch() -> subprocess.Popen[bytes]:
            return start_supervised(module, {**inherited, **NO_TELEMETRY, **settings}, output, log.parent)

        server = Server(launch(), port, log, launch)
        try:
            yield server
        finally:
            stop(server.process)


@contextlib.contextmanager
def prefect_server(*, port: int | None = None, meanwhile: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Yields the API's address: the user's, or else a server of our own. Enter before importing Prefect.

    With a `port`, our server has its scheduler and user interface too. `meanwhile` runs while it starts.
    """
    if address := named_server():
        meanwhile()
        yield address
        return
    require_posix()
    chosen = free_port(port or 0, patience=15)
    address = f"http://{LOOPBACK}:{chosen}/api"
    module = _uvicorn("prefect.server.api.server:create_app", chosen)
    folder, password = private_home() / "prefect", new_password()
    folder.mkdir(exist_ok=True)
    settings = _PREFECT_SETTINGS | (_FOR_ONE_RUN if port is None else _FOR_A_SCHEDULE)
    settings |= {"PREFECT_HOME": str(folder), "PREFECT_API_URL": address, "PREFECT_PROFILES_PATH": "none.toml"}
    settings["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = "sqlite+aiosqlite:///prefect.db"  # a path would need quoting
    settings["PREFECT_SERVER_API_AUTH_STRING"] = settings["PREFECT_API_AUTH_STRING"] = password
    settings["PREFECT_SERVER_CORS_ALLOWED_ORIGINS"] = f"http://{LOOPBACK}:{chosen},http://localhost:{chosen}"
    with contextlib.ExitStack() as stack:
        stack.enter_context(keeping_variables("PREFECT_API_URL", "PREFECT_API_AUTH_STRING"))
        os.environ.update(PREFECT_API_URL=address, PREFECT_API_AUTH_STRING=password)
        if port is not None:
            stack.enter_context(password_on_file(password, password_file("prefect", chosen)))
        # Two servers must not both create the database.
        with FileLock(folder / "starting.lock", timeout=2 * _START_SECONDS):
            server = stack.enter_context(supervised(module, chosen, folder / "server.log", settings))
            stack.enter_context(server.kept_alive("/api/health"))
            meanwhile()
            _wait_for_a_start(server)
        yield address


def password_file(server: str, port: int) -> Path:
    return home() / server / f"password-{port}"


def _uvicorn(factory: str, port: int) -> list[str]:
    return ["uvicorn", "--factory", factory, "--host", LOOPBACK, "--port", str(port), "--log-level", "error"]


def _wait_for_a_start(server: Server) -> None:
    """One that is killed as it starts gets a second chance, from its watcher."""
    try:
        server.wait_until_ready("/api/health")
    except OSError:
        time.sleep(2 * _SECONDS_BETWEEN_CHECKS)
        server.wait_until_ready("/api/health")


@contextlib.contextmanager
def mlflow_server(port: int) -> Iterator[Server]:
    """MLflow's light form: one worker and no job runner, a seventh of its default's memory."""
    from ispec_tasks.tracking.addresses import artifact_root, registry_uri, store_uri

    port, password = free_port(port), new_password()
    settings = {
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "ISPEC_PAGES_STORE": store_uri(),
        "ISPEC_PAGES_REGISTRY": registry_uri(),
        "ISPEC_PAGES_ARTIFACTS": str(artifact_root()),
        "ISPEC_PAGES_PASSWORD": password,
    }
    module = _uvicorn("ispec_tasks.tracking.pages:create_app", port)
    with (
        password_on_file(password, password_file("mlflow", port)),
        supervised(module, port, home() / "mlflow" / "ui.log", settings) as server,
    ):
        server.wait_until_ready("/health")
        yield server
