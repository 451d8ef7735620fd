"""Get ready to run a flow from the command line, and wind down afterwards."""

import contextlib
import importlib
import os
import time
from collections.abc import Callable, Iterator

import httpx

from ispec_flows.servers.embedded import named_server, prefect_server
from ispec_tasks.common import InputError, NotIdentifiable, TrackingUnavailable, log, shown_address

_HISTORY_SECONDS = 10  # the history is not worth a longer wait
_RECORDER_SECONDS = 1.5  # the server writes task runs once a second
# Prefect's own would retry each call for over a minute, and a run makes several on its way out.
_CLIENT_SETTINGS = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_CLIENT_MAX_RETRIES": "3",
    "PREFECT_API_REQUEST_TIMEOUT": "20",
}


@contextlib.contextmanager
def prefect_ready(
    *, port: int | None = None, first: Callable[[], object] = lambda: None, must_answer: bool = True
) -> Iterator[str]:
    """Inside the block Prefect has a server, and is silent: we print our own progress and errors.

    `first` runs while the server starts.
    """
    for name, value in _CLIENT_SETTINGS.items():
        os.environ.setdefault(name, value)
    named = named_server()
    log.info("Connecting to Prefect" if named else "Starting Prefect, which takes a while")

    def get_ready() -> None:
        """This takes as long as the server's start, and the two overlap."""
        first()
        importlib.import_module("ispec_flows.retrain")
        from ispec_tasks import tracking

        with contextlib.suppress(TrackingUnavailable, ValueError):
            if tracking.is_embedded():
                with tracking.connect():  # which creates a new store's tables
                    pass

    with prefect_server(port=port, meanwhile=get_ready) as address:
        if must_answer:
            _require_answer(address)
        try:
            with outliving_prefect():
                yield address
        finally:
            if not named:
                wait_for_history()


def _require_answer(address: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise InputError(
                f"No Prefect server answers at {shown_address(address)}, which PREFECT_API_URL or your Prefect "
                "profile names. Start it, or set PREFECT_API_URL to nothing to use the embedded one."
            )


@contextlib.contextmanager
def outliving_prefect() -> Iterator[None]:
    """Prefect's engine raises if it cannot record how a flow ended. That must not hide how it did."""
    try:
        yield
    except httpx.HTTPError as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, InputError | NotIdentifiable | TrackingUnavailable):
                raise cause from None
            cause = cause.__context__
        raise ConnectionError("The Prefect server was lost, so it lacks the end of this run") from None


def wait_for_history() -> None:
    """Task runs and logs reach the server in the background, and would be lost if it stopped at once."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=_HISTORY_SECONDS)
    EventsWorker.drain_all(timeout=_HISTORY_SECONDS)
    time.sleep(_RECORDER_SECONDS)
