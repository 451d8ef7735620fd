"""Embedded Prefect and MLflow servers: on loopback, and gone when we are."""

from __future__ import annotations

import contextlib
import http.client
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from ispec_tasks.common.errors import InputError
from ispec_tasks.common.home import home

__all__ = ["Server", "free_port", "mlflow_server", "prefect_server", "supervised"]

LOOPBACK = "127.0.0.1"
_START_SECONDS = 300

_PREFECT_SETTINGS = {
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_SERVER_LOGGING_LEVEL": "ERROR",
    # With the defaults, the history of quick tasks is lost when the server stops.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT__SERVER_FINAL": "1",
}
_WITHOUT_SCHEDULER_OR_UI = {"PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_UI_ENABLED": "0"}


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.port}"

    def wait_until_ready(self, path: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            with (
                contextlib.suppress(OSError),
                contextlib.closing(http.client.HTTPConnection(LOOPBACK, self.port, timeout=5)) as link,
            ):
                link.request("GET", path)
                if link.getresponse().status == http.client.OK:
                    return
            time.sleep(0.05)
        raise OSError(f"The embedded server did not start. Its log is {self.log}")


def free_port(wanted: int = 0) -> int:
    """Any free port, or the wanted one."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, wanted))
        except (OSError, OverflowError):
            raise InputError(f"Port {wanted} is in use, or not allowed. Choose another with --port.") from None
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def supervised(module: Sequence[str], port: int, log: Path, settings: Mapping[str, str]) -> Iterator[Server]:
    log.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-I", str(Path(__file__).with_name("supervisor.py")), *module]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=output,
            env={**os.environ, **settings, "PATH": path}, cwd=log.parent, start_new_session=True,
        )  # fmt: skip
    try:
        yield Server(process, port, log)
    finally:
        process.communicate()


@contextlib.contextmanager
def prefect_server(*, port: int | None = None, meanwhile: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Yields the API's address: PREFECT_API_URL, or else a server of our own. Enter before importing Prefect.

    With a `port`, our server has its scheduler and user interface too. `meanwhile` runs while it starts.
    """
    if address := os.environ.get("PREFECT_API_URL"):
        meanwhile()
        yield address
        return
    chosen = free_port(port or 0)
    address = f"http://{LOOPBACK}:{chosen}/api"
    os.environ["PREFECT_API_URL"] = address
    module = [
        "uvicorn", "--factory", "prefect.server.api.server:create_app",
        "--host", LOOPBACK, "--port", str(chosen), "--log-level", "error",
    ]  # fmt: skip
    settings = _PREFECT_SETTINGS | (_WITHOUT_SCHEDULER_OR_UI if port is None else {})
    folder = Path(os.environ["PREFECT_HOME"])
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        stack.callback(os.environ.pop, "PREFECT_API_URL")
        with FileLock(folder / "starting.lock"):  # two servers must not both create the database
            server = stack.enter_context(supervised(module, chosen, folder / "server.log", settings))
            meanwhile()
            server.wait_until_ready("/api/health")
        yield address


@contextlib.contextmanager
def mlflow_server(store: str, port: int) -> Iterator[Server]:
    """MLflow's light form: one worker and no job runner, a seventh of its default's memory."""
    module = [
        "mlflow", "server", "--backend-store-uri", store,
        "--host", LOOPBACK, "--port", str(free_port(port)), "--workers", "1",
    ]  # fmt: skip
    with supervised(
        module, port, home() / "mlflow" / "ui.log", {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    ) as server:
        server.wait_until_ready("/health")
        yield server
