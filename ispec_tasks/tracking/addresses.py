"""Where the MLflow store, its registry and its files are, even after a move."""

import contextlib
import os
import sqlite3
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from sqlalchemy.engine import make_url

from ispec_tasks.common import home, log

_COLUMNS_WITH_PATHS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "storage_location"),
    ("model_versions", "source"),
)


def embedded_folder() -> Path:
    return home() / "mlflow"


def store_uri() -> str:
    """The store that MLFLOW_TRACKING_URI names, or else the embedded one."""
    if named := os.environ.get("MLFLOW_TRACKING_URI"):
        return _absolute(named)
    return _sqlite_uri(embedded_folder() / "mlflow.db")


def registry_uri() -> str:
    """The embedded store is its own registry, since no other could reach its files."""
    named = os.environ.get("MLFLOW_REGISTRY_URI")
    return _absolute(named) if named and not is_embedded() else store_uri()


def is_embedded() -> bool:
    return database_file(store_uri()) == (embedded_folder() / "mlflow.db").resolve()


def artifact_root() -> str | None:
    """Where a new experiment's files go. A server decides that itself."""
    if store_uri().startswith("http"):
        return None
    if named := os.environ.get("ISPEC_ARTIFACTS"):
        return named if "://" in named else Path(named).expanduser().resolve().as_uri()
    database = database_file(store_uri())
    if database is None or is_embedded():
        return (embedded_folder() / "artifacts").as_uri()
    return (database.parent / "ispec-artifacts").as_uri()


def database_file(uri: str) -> Path | None:
    name = make_url(uri).database if uri.startswith("sqlite:///") else None
    return Path(name).resolve() if name and name != ":memory:" else None


def local_path(location: str) -> Path | None:
    parts = urlparse(location)
    return Path(url2pathname(parts.path)) if parts.scheme in ("", "file") else None


def follow_move(database: Path) -> None:
    """MLflow records absolute paths. Point those of a moved or restored store at its new place."""
    with contextlib.closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        for (old,) in connection.execute("SELECT DISTINCT artifact_location FROM experiments").fetchall():
            new = _new_place(old or "", database)
            if new is None:
                continue
            log.info("The MLflow store has moved. Its files are now looked for in %s", new)
            for table, column in _COLUMNS_WITH_PATHS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE {column} = :old OR substr({column}, 1, length(:old) + 1) = :old || '/'",
                    {"old": old, "new": new.as_uri()},
                )


def _new_place(location: str, database: Path) -> Path | None:
    """Files that lie beside the database went with it, even if the original is still there."""
    old = local_path(location)
    if old is None or not (old.match("ispec-artifacts") or old.match("mlflow/artifacts")):
        return None
    new = database.parent / old.name
    if not new.is_dir() and not old.is_dir():
        new = embedded_folder() / old.name
    return new if new.is_dir() and new != old else None


def _sqlite_uri(path: Path) -> str:
    return "sqlite:///" + str(path).replace("%", "%25").replace("?", "%3F")


def _absolute(uri: str) -> str:
    """A relative database would be another one for a server that runs in its own folder."""
    path = database_file(uri)
    _, mark, options = uri.partition("?")
    return uri if path is None else _sqlite_uri(path) + mark + options
