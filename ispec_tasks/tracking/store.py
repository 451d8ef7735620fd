"""The MLflow store: embedded under ISPEC_HOME, unless MLFLOW_TRACKING_URI names another."""

from __future__ import annotations

import contextlib
import os
import sqlite3
from collections.abc import Callable, Iterator
from itertools import count, takewhile
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from ispec_tasks.common import TrackingUnavailable, log, private_home, shown_address, without_password
from ispec_tasks.tracking.addresses import (
    artifact_root,
    database_file,
    embedded_folder,
    is_server,
    registry_uri,
    store_uri,
)
from ispec_tasks.tracking.global_state import default_store
from ispec_tasks.tracking.probing import wait_for_answer
from ispec_tasks.tracking.relocation import follow_move, local_path

UI_PORT = 5000  # MLflow's usual one
_PATIENCE = 30.0  # seconds, in which a server can restart
_SECONDS_TO_CREATE = 300  # the tables of a new database, on a busy machine
_LONGEST_NAME = 240  # MLflow's limit is 256 on some databases
_MANAGED_SERVICES = ("databricks", "uc:", "azureml:", "arn:")


@contextlib.contextmanager
def connect(patience: float = _PATIENCE) -> Iterator[MlflowClient]:
    """A client. Whatever goes wrong with the store inside the block becomes TrackingUnavailable."""
    try:
        with contextlib.ExitStack() as stack:
            yield _open(stack, patience)
    except (MlflowException, SQLAlchemyError, sqlite3.Error, OSError) as error:
        raise TrackingUnavailable(_describe_fault(str(error))) from None


def _describe_fault(error: str) -> str:
    named = [os.environ.get(name, "") for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "ISPEC_ARTIFACTS")]
    reason = without_password(error, addresses=named).strip().partition("\n")[0][:200] or "no reason"
    if "Max retries" in error:
        reason = "no connection"
    return f"The MLflow store at {shown_address(named[0] or store_uri())} could not be used ({reason})."


def _open(stack: contextlib.ExitStack, patience: float) -> MlflowClient:
    try:
        uri = store_uri()
        stack.enter_context(default_store(uri))
        for address in dict.fromkeys([uri, registry_uri()]):
            _require_supported(address)
            wait_for_answer(address, patience)
        private_home()
        embedded_folder().mkdir(exist_ok=True)
        # The first client creates the tables, and two runs must not both do that.
        with FileLock(embedded_folder() / "creating.lock", timeout=_SECONDS_TO_CREATE):
            client = MlflowClient(uri, registry_uri())
    except ImportError as error:
        package = {"psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}.get(str(error.name), error.name)
        raise MlflowException(f"its driver is missing: pip install {package}") from None
    except ValueError:  # which quotes a part of the address
        raise MlflowException("its address is malformed; percent-encode any punctuation in a password") from None
    if (database := database_file(uri)) is not None and database.exists():
        follow_move(database)
    return client


def _require_supported(uri: str) -> None:
    """Their registries have other rules for names, aliases and searches than the gate relies on."""
    if uri.startswith(_MANAGED_SERVICES):
        raise MlflowException(
            "ispec does not support Databricks, Azure ML or SageMaker; name an MLflow server or a database, "
            "or unset the variable to use the embedded store"
        )


def is_absent(error: MlflowException) -> bool:
    """Whether the store answered that there is no such thing, as opposed to not answering."""
    return error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


@contextlib.contextmanager
def unless_absent() -> Iterator[None]:
    try:
        yield
    except MlflowException as error:
        if not is_absent(error):
            raise


def every_page(search: Callable[..., Any]) -> Iterator[Any]:
    yield from (page := search(page_token=None))
    while page.token:
        yield from (page := search(page_token=page.token))


def _names_for(study: str) -> Iterator[str]:
    yield study[:_LONGEST_NAME]
    yield from (f"{study[:_LONGEST_NAME]} #{number}" for number in count(2))


def experiments_of(client: MlflowClient, study: str) -> list[str]:
    """The ids of those that are not deleted."""
    found = takewhile(bool, map(client.get_experiment_by_name, _names_for(study)))
    return [own.experiment_id for own in found if own and own.lifecycle_stage == "active"]


def experiment_id(client: MlflowClient, name: str) -> str:
    """A deleted experiment stays deleted, with its runs, and the study goes on in 'NAME #2'."""
    names = _names_for(name)
    while True:
        own_name = next(names)
        experiment = client.get_experiment_by_name(own_name) or _create_experiment(client, own_name)
        if _is_usable(experiment):
            return str(experiment.experiment_id)


def _create_experiment(client: MlflowClient, name: str) -> Experiment:
    is_shared_database = not is_server(store_uri()) and "://" in store_uri() and database_file(store_uri()) is None
    if is_shared_database and not os.environ.get("ISPEC_ARTIFACTS"):
        log.warning(
            "Warning: the store is a database with no server, so its models go to your own ISPEC_HOME. If others use "
            "it, set ISPEC_ARTIFACTS to a folder that all can reach, or run an MLflow server."
        )
    try:
        kind = {"mlflow.experimentKind": "custom_model_development"}  # or its pages are those for language models
        return client.get_experiment(client.create_experiment(name, artifact_root(), tags=kind))
    except MlflowException:
        if (experiment := client.get_experiment_by_name(name)) is None:  # unless another run just made it
            raise
        return experiment


def _is_usable(experiment: Experiment) -> bool:
    if experiment.lifecycle_stage == "deleted":
        return False
    own, wanted = experiment.artifact_location, artifact_root()
    folder = local_path(own)
    if wanted is None or own == wanted or folder is None:
        return True
    # MLflow's own first experiment writes into whichever folder we happen to run in.
    if str(experiment.experiment_id) == "0":
        return False
    is_someones_home = folder.parts[-2:] == ("mlflow", "artifacts") and folder != embedded_folder() / "artifacts"
    return not is_someones_home


def run_link(experiment: str, run_id: str) -> str:
    """For a store without a server, where `ispec ui` shows the run."""
    uri = store_uri()
    server = shown_address(uri).rstrip("/") if uri.startswith("http") else f"http://127.0.0.1:{UI_PORT}"
    return f"{server}/#/experiments/{experiment}/runs/{run_id}"
