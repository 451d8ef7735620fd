"""Connect to the MLflow store, and turn whatever goes wrong with it into one error.

Every call goes through a client with its own addresses. MLflow's default store is never
set, since the process may be the user's.
"""

import contextlib
import logging
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import requests
import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from ispec_tasks.common import TrackingUnavailable, log, private_home, quiet_libraries, shown_address, without_password
from ispec_tasks.tracking.addresses import database_file, embedded_folder, follow_move, registry_uri, store_uri

PATIENCE = 30.0  # seconds, in which a server can restart
_SECONDS_TO_ANSWER = 10
_MANAGED_SERVICES = ("databricks", "uc:", "azureml:", "arn:")
_DRIVERS = {"psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}

_lock = threading.Lock()
_restoring = contextlib.ExitStack()
_n_blocks = 0


@contextlib.contextmanager
def connect(patience: float = PATIENCE) -> Iterator[MlflowClient]:
    """A client, once the store answers. `patience` is in seconds."""
    with using_store():
        try:
            client = _open(patience)
        except ImportError as error:
            package = _DRIVERS.get(str(error.name), error.name)
            raise MlflowException(f"its driver is missing: pip install {package}") from None
        except ValueError:  # which quotes a part of the address
            raise MlflowException("its address is malformed; percent-encode any punctuation in a password") from None
        yield client


@contextlib.contextmanager
def using_store() -> Iterator[None]:
    """Inside, MLflow is quiet, and its errors become a TrackingUnavailable with no password."""
    try:
        with _quietly():
            yield
    except (MlflowException, SQLAlchemyError, sqlite3.Error, OSError) as error:
        variables = ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "ISPEC_ARTIFACTS")
        addresses = [os.environ.get(name, "") for name in variables]
        reason = without_password(str(error), addresses=addresses)
        reason = reason.strip().partition("\n")[0][:200] or "no reason"
        if "Max retries" in str(error):
            reason = "no connection"
        store = shown_address(addresses[0] or store_uri())
        raise TrackingUnavailable(f"The MLflow store at {store} could not be used ({reason}).") from None


def is_absent(error: MlflowException) -> bool:
    """Whether the store answered that there is no such thing."""
    return error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


@contextlib.contextmanager
def unless_absent() -> Iterator[None]:
    try:
        yield
    except MlflowException as error:
        if not is_absent(error):
            raise


def every_page(search: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    page = search(*arguments)
    yield from page
    while page.token:
        page = search(*arguments, page_token=page.token)
        yield from page


def _open(patience: float) -> MlflowClient:
    for uri in dict.fromkeys([store_uri(), registry_uri()]):
        if uri.startswith(_MANAGED_SERVICES):  # their registries have other rules for names and aliases
            raise MlflowException(
                "ispec does not support Databricks, Azure ML or SageMaker; name an MLflow server "
                "or a database, or unset the variable to use the embedded store"
            )
        _wait_for(uri, patience)
    private_home()
    # The first client creates the tables, and two runs must not both do that.
    with FileLock(embedded_folder() / "creating.lock", timeout=300):
        client = MlflowClient(store_uri(), registry_uri())
    database = database_file(store_uri())
    if database is not None and database.exists():
        follow_move(database)
    return client


def _wait_for(uri: str, patience: float) -> None:
    """MLflow's own calls would wait for minutes on a store that hangs."""
    deadline = time.monotonic() + patience
    fault = _probe(uri)
    if fault and patience:
        log.info("  MLflow does not answer. Waiting for it, up to %.0f s", patience)
    while fault:
        if time.monotonic() >= deadline:
            raise ConnectionError(fault)
        time.sleep(1)
        fault = _probe(uri)


def _probe(uri: str) -> str | None:
    """Why it does not answer. Any answer will do, since the real call says what else is wrong."""
    try:
        if uri.startswith(("postgresql", "mysql")):
            limit = {"connect_timeout": _SECONDS_TO_ANSWER}
            engine = sqlalchemy.create_engine(uri, connect_args=limit, poolclass=sqlalchemy.NullPool)
            engine.connect().close()
        elif uri.startswith("http"):
            response = requests.get(f"{uri.rstrip('/')}/health", timeout=_SECONDS_TO_ANSWER)
            if response.status_code in (502, 503, 504):  # from a proxy, while it starts
                return f"it answers with status {response.status_code}"
    except DBAPIError as error:
        return str(error.orig)
    except requests.exceptions.SSLError:
        return None  # MLflow has its own settings for certificates
    except requests.RequestException:
        return "it does not answer"
    return None


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Blocks may overlap in threads, so the last to end restores the user's settings."""
    global _n_blocks
    logger = logging.getLogger("mlflow")
    with _lock:
        _n_blocks += 1
        if _n_blocks == 1:
            _restoring.enter_context(quiet_libraries())
            _restoring.callback(logger.setLevel, logger.level)
            logger.setLevel(os.environ.get("MLFLOW_LOGGING_LEVEL", "CRITICAL").upper())
    try:
        yield
    finally:
        with _lock:
            _n_blocks -= 1
            if _n_blocks == 0:
                _restoring.close()
