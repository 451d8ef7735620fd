"""Get ready to run a flow from the command line, and wind down afterwards."""

from __future__ import annotations

import contextlib
import importlib
import os
import time
from collections.abc import Callable, Iterator

from ispec_flows.servers import prefect_server
from ispec_tasks.common.errors import InputError, TrackingUnavailable
from ispec_tasks.common.progress import log

__all__ = ["prefect_ready", "wait_for_history"]

_HISTORY_SECONDS = 10
_RECORDER_SECONDS = 1.5  # the server writes task runs once a second


@contextlib.contextmanager
def prefect_ready(*, port: int | None = None, first: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Inside the block Prefect has a server, and is silent: we print our own progress and errors.

    `first` runs while the server starts.
    """
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    is_embedded = not os.environ.get("PREFECT_API_URL")
    log.info("Starting Prefect, which takes a while" if is_embedded else "Connecting to Prefect")

    def get_ready() -> None:
        first()
        _load_libraries()

    with prefect_server(port=port, meanwhile=get_ready) as address:
        _require_answer(address)
        try:
            yield address
        finally:
            if is_embedded:
                wait_for_history()


def _load_libraries() -> None:
    """This takes as long as the server's start, and the two overlap."""
    importlib.import_module("ispec_flows.retrain")
    from ispec_tasks.tracking.store import connect

    with contextlib.suppress(TrackingUnavailable), connect():
        pass


def _require_answer(address: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise InputError(
                f"No Prefect server answers at PREFECT_API_URL ({address}). "
                "Start it, or unset that to use the embedded one."
            )


def wait_for_history() -> None:
    """Task runs and logs reach the server in the background, and would be lost if it stopped at once."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=_HISTORY_SECONDS)
    EventsWorker.drain_all(timeout=_HISTORY_SECONDS)
    time.sleep(_RECORDER_SECONDS)
