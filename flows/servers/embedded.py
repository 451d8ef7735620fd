"""Embedded Prefect and MLflow servers: on loopback, behind a password, and gone when we are.

Loopback is open to every account on the machine, and to any web page. So each start has a new
password, and one that a browser sends to whoever has the port next is worth nothing.
"""

import contextlib
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import httpx
from filelock import FileLock

from ispec_flows.servers.supervisor import GRACE_SECONDS
from ispec_tasks.common import NO_TELEMETRY, InputError, home, keeping_variables, log, private_home, replacing_file

LOOPBACK = "127.0.0.1"
_START_SECONDS = 300  # a busy machine without bytecode has taken 175
_SECONDS_TO_CALL_HUNG = 120  # under load on SQLite, Prefect has stalled for 70 and recovered

# The user's settings for their own servers would point ours at their database.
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


def named_server() -> str | None:
    """The user's Prefect server. An empty PREFECT_API_URL asks for ours, whatever a profile says."""
    if "PREFECT_API_URL" in os.environ:
        return os.environ["PREFECT_API_URL"] or None
    try:
        from prefect.settings import Settings

        return Settings().api.url or None
    except ValueError:
        raise InputError("Prefect cannot read its settings. Check them with 'prefect config view'.") from None


@contextlib.contextmanager
def prefect_server(*, port: int | None = None, meanwhile: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Yields the API's address: the user's, or else that of a server of our own.

    With a `port`, ours has its scheduler and its pages too. `meanwhile` runs while it starts.
    """
    if address := named_server():
        meanwhile()
        yield address
        return
    chosen, password = free_port(port or 0, patience=15), secrets.token_hex(16)
    address = f"http://{LOOPBACK}:{chosen}/api"
    folder = private_home() / "prefect"
    folder.mkdir(exist_ok=True)
    for_clients = {"PREFECT_API_URL": address, "PREFECT_API_AUTH_STRING": password}
    settings = {
        **_PREFECT_SETTINGS,
        **(_FOR_A_SCHEDULE if port else _FOR_ONE_RUN),
        **for_clients,
        "PREFECT_HOME": str(folder),
        "PREFECT_PROFILES_PATH": "none.toml",
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": "sqlite+aiosqlite:///prefect.db",  # a path would need quoting
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": f"http://{LOOPBACK}:{chosen},http://localhost:{chosen}",
    }
    app = "prefect.server.api.server:create_app"
    server = _Server(app, chosen, "/api/health", folder / "server.log", settings)
    with contextlib.ExitStack() as stack:
        stack.callback(_tell_prefect, {})
        stack.enter_context(keeping_variables(*for_clients))
        if port:
            stack.enter_context(_password_on_file(password_file("prefect", port), password))
        # Two servers must not both create the database.
        with FileLock(folder / "starting.lock", timeout=2 * _START_SECONDS):
            stack.enter_context(server.running())
            _tell_prefect(for_clients)
            meanwhile()
            server.wait_until_ready()
        yield address


def guard_temporary_server() -> None:
    """Put a password on the server that Prefect starts for a flow that is called from Python."""
    if not named_server():
        password = os.environ.setdefault("PREFECT_SERVER_API_AUTH_STRING", secrets.token_hex(16))
        _tell_prefect({"PREFECT_API_AUTH_STRING": password})


def _tell_prefect(settings: Mapping[str, str]) -> None:
    from prefect.context import refresh_global_settings_context

    os.environ.update(settings)
    refresh_global_settings_context()


@contextlib.contextmanager
def mlflow_server(port: int) -> Iterator[str]:
    """Yields the address of MLflow's pages. With no job runner, they take a seventh of the memory."""
    from ispec_tasks import tracking

    password = secrets.token_hex(16)
    settings = {
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "ISPEC_PAGES_STORE": tracking.store_uri(),
        "ISPEC_PAGES_REGISTRY": tracking.registry_uri(),
        "ISPEC_PAGES_ARTIFACTS": str(tracking.artifact_root()),
        "ISPEC_PAGES_PASSWORD": password,
    }
    log_file = home() / "mlflow" / "ui.log"
    app = "ispec_tasks.tracking.pages:create_app"
    server = _Server(app, free_port(port), "/health", log_file, settings)
    with _password_on_file(password_file("mlflow", port), password), server.running():
        server.wait_until_ready()
        yield f"http://{LOOPBACK}:{port}"


def password_file(server: str, port: int) -> Path:
    return home() / server / f"password-{port}"


def how_to_log_in(path: Path) -> str:
    """Only a person's terminal is shown the password, and no log."""
    if sys.stdout.isatty():
        return f"The password is {path.read_text(encoding='ascii').strip()}"
    return f"The password is in {path}"


@contextlib.contextmanager
def _password_on_file(path: Path, password: str) -> Iterator[None]:
    with replacing_file(path, private=True) as fresh:
        fresh.write_text(password + "\n", encoding="ascii")
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def free_port(wanted: int = 0, *, patience: float = 0) -> int:
    """Any free port, or the wanted one. `patience` is in seconds, for a server that is closing."""
    deadline = time.monotonic() + patience
    while True:
        with contextlib.suppress(OSError, OverflowError), socket.create_server((LOOPBACK, wanted)) as probe:
            return int(probe.getsockname()[1])
        if time.monotonic() >= deadline:
            raise InputError(f"Port {wanted} is in use, or not allowed. Choose another with --port.")
        time.sleep(0.5)


def start_supervised(module: list[str], environment: Mapping[str, str], **options: Any) -> subprocess.Popen[bytes]:
    """It ends with all its children on `stop`, or when this process does."""
    if sys.platform == "win32":
        raise InputError(
            "On Windows ispec cannot start servers. 'ispec run --local' and 'ispec demo --local' "
            "need none, and nor does scoring. For the rest, use WSL."
        )
    command = [sys.executable, "-P", str(Path(__file__).with_name("supervisor.py")), *module]
    path = os.pathsep.join([str(Path(sys.executable).parent), environment.get("PATH", "")])
    environment = {**environment, "PATH": path}
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, start_new_session=True, **options)


def stop(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.communicate(timeout=GRACE_SECONDS)  # which closes its input
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class _Server:
    """An app under uvicorn, which is started again whenever it dies or hangs."""

    def __init__(self, app: str, port: int, health: str, log_file: Path, settings: Mapping[str, str]) -> None:
        inherited = {name: value for name, value in os.environ.items() if not name.upper().startswith(_NOT_FOR_SERVERS)}
        self._environment = {**inherited, **NO_TELEMETRY, **settings}
        self._module = ["uvicorn", "--factory", app, "--host", LOOPBACK, "--port", str(port), "--log-level", "error"]
        self._health = f"http://{LOOPBACK}:{port}{health}"
        self._log_file = log_file
        self._n_starts = 0
        self._is_ready = threading.Event()
        self._is_over = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._log_file.write_bytes(b"")
        self._start()
        self._watcher.start()
        try:
            yield
        finally:
            self._is_over.set()
            self._watcher.join()
            stop(self._process)

    def wait_until_ready(self) -> None:
        """One that is killed as it starts gets a second chance."""
        while not self._is_ready.wait(1):
            if self._n_starts > 2 or not self._watcher.is_alive():
                raise OSError(f"The embedded server did not start. Its log is {self._log_file}")

    def _start(self) -> None:
        self._n_starts += 1
        self._deadline = time.monotonic() + _START_SECONDS
        with self._log_file.open("ab") as output:
            self._process = start_supervised(
                self._module,
                self._environment,
                stdout=output,
                stderr=output,
                cwd=self._log_file.parent,
            )

    def _watch(self) -> None:
        with httpx.Client(trust_env=False) as client:
            # Every two seconds is soon enough to be back before a client's retries run out.
            while not self._is_over.wait(2 if self._is_ready.is_set() else 0.1):
                if self._process.poll() is not None or time.monotonic() > self._deadline:
                    log.warning("Warning: the embedded server has stopped, and is being started again.")
                    stop(self._process)
                    self._start()
                with contextlib.suppress(httpx.HTTPError):
                    client.get(self._health).raise_for_status()
                    self._deadline = time.monotonic() + _SECONDS_TO_CALL_HUNG
                    self._is_ready.set()
