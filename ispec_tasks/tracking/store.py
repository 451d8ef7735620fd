"""The MLflow store: embedded under ISPEC_HOME, unless MLFLOW_TRACKING_URI names another."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import mlflow
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from ispec_tasks.common.errors import TrackingUnavailable
from ispec_tasks.common.home import home

__all__ = ["UI_PORT", "connect", "experiment_id", "is_absent", "run_link", "store_uri"]

UI_PORT = 5000


def _embedded_folder() -> Path:
    return home() / "mlflow"


def _embedded_uri() -> str:
    return f"sqlite:///{_embedded_folder() / 'mlflow.db'}"


def store_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or _embedded_uri()


def _without_password(text: str) -> str:
    return re.sub(r"://[^/\s]*@", "://", text)


@contextlib.contextmanager
def connect() -> Iterator[MlflowClient]:
    """A client. Whatever goes wrong with the store inside the block becomes TrackingUnavailable."""
    uri = store_uri()
    try:
        _embedded_folder().mkdir(parents=True, exist_ok=True)
        # The first client creates the tables, and two runs must not both do that.
        with FileLock(_embedded_folder() / "creating.lock"):
            mlflow.set_tracking_uri(uri)
            client = MlflowClient(uri, uri)
        yield client
    except (MlflowException, SQLAlchemyError, OSError) as error:
        reason = "no connection" if "Max retries" in str(error) else str(error).splitlines()[0][:200]
        raise TrackingUnavailable(
            _without_password(f"The MLflow store at {uri} could not be used ({reason}).")
        ) from None


def is_absent(error: MlflowException) -> bool:
    """Whether the store answered that there is no such thing, as opposed to not answering."""
    return error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


def experiment_id(client: MlflowClient, name: str) -> str:
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        # A database would otherwise put artifacts under whichever folder we happen to run in.
        location = (
            None if store_uri().startswith(("http", "databricks")) else (_embedded_folder() / "artifacts").as_uri()
        )
        try:
            return client.create_experiment(name, artifact_location=location)
        except MlflowException:
            if (experiment := client.get_experiment_by_name(name)) is None:  # unless another run just made it
                raise
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
    return str(experiment.experiment_id)


def run_link(experiment: str, run_id: str) -> str:
    """For a store without a server, where `ispec ui` shows the run."""
    uri = store_uri()
    server = _without_password(uri).rstrip("/") if uri.startswith("http") else f"http://127.0.0.1:{UI_PORT}"
    return f"{server}/#/experiments/{experiment}/runs/{run_id}"
