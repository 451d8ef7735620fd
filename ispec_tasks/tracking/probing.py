"""Wait a limited time for a store to answer. MLflow's own calls would wait for minutes on one that hangs."""

from __future__ import annotations

import time

import requests
import sqlalchemy
from sqlalchemy.exc import DBAPIError

from ispec_tasks.common import log

_SECONDS_AN_ATTEMPT = 10  # a healthy server answers at once
_STILL_STARTING = (502, 503, 504)  # what a proxy in front of it says


def wait_for_answer(uri: str, patience: float) -> None:
    """Raises ConnectionError. Any answer will do, since the real call then says what else is wrong."""
    deadline, has_said = time.monotonic() + patience, False
    while (fault := _ask(uri)) is not None:
        if time.monotonic() >= deadline:
            raise ConnectionError(fault)
        if not has_said:
            log.info("  MLflow does not answer. Waiting for it, up to %.0f s", patience)
            has_said = True
        time.sleep(1)


def _ask(uri: str) -> str | None:
    if uri.startswith("http"):
        return _ask_server(uri)
    return _ask_database(uri) if uri.startswith(("postgresql", "mysql")) else None


def _ask_server(uri: str) -> str | None:
    try:
        status = requests.get(f"{uri.rstrip('/')}/health", timeout=_SECONDS_AN_ATTEMPT).status_code
    except requests.exceptions.SSLError:
        return None  # MLflow has its own settings for certificates
    except requests.Timeout:
        return "it does not answer"
    except requests.RequestException:
        return "no connection"
    return f"it answers with status {status}" if status in _STILL_STARTING else None


def _ask_database(uri: str) -> str | None:
    engine = sqlalchemy.create_engine(uri, connect_args={"connect_timeout": _SECONDS_AN_ATTEMPT})
    try:
        with engine.connect():
            return None
    except DBAPIError as error:
        return str(error.orig)
    finally:
        engine.dispose()
