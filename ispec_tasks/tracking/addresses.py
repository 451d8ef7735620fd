"""Where the MLflow store, its registry and its files are."""

from __future__ import annotations

import os
from pathlib import Path

from sqlalchemy.engine import make_url

from ispec_tasks.common import home


def embedded_folder() -> Path:
    return home() / "mlflow"


def _sqlite_uri(path: Path) -> str:
    return "sqlite:///" + str(path).replace("%", "%25").replace("?", "%3F")


def database_file(uri: str) -> Path | None:
    name = make_url(uri).database if uri.startswith("sqlite:///") else None
    return Path(name).resolve() if name and name != ":memory:" else None


def _anchored(uri: str) -> str:
    """A relative database would be another one for a server that runs in a folder of its own."""
    path = database_file(uri)
    return uri if path is None else _sqlite_uri(path) + "".join(uri.partition("?")[1:])


def store_uri() -> str:
    return _anchored(os.environ.get("MLFLOW_TRACKING_URI") or _sqlite_uri(embedded_folder() / "mlflow.db"))


def registry_uri() -> str:
    """A registry elsewhere could not reach the embedded store's files, so that store is its own registry."""
    named = os.environ.get("MLFLOW_REGISTRY_URI")
    return _anchored(named) if named and not is_embedded() else store_uri()


def is_embedded() -> bool:
    return database_file(store_uri()) == (embedded_folder() / "mlflow.db").resolve()


def is_server(uri: str) -> bool:
    return uri.startswith("http")


def artifact_root() -> str | None:
    """For a new experiment's files. A server decides that itself."""
    if is_server(store_uri()):
        return None
    if named := os.environ.get("ISPEC_ARTIFACTS"):
        return named if "://" in named else Path(named).expanduser().resolve().as_uri()
    database = database_file(store_uri())
    if database is None or is_embedded():
        return (embedded_folder() / "artifacts").as_uri()
    return (database.parent / "ispec-artifacts").as_uri()
