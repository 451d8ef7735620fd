"""MLflow records absolute paths. When a store has been moved or restored, point them at its new place."""

from __future__ import annotations

import contextlib
import sqlite3
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from ispec_tasks.common import log
from ispec_tasks.tracking.addresses import embedded_folder

_PLACES = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "storage_location"),
    ("model_versions", "source"),
)


def local_path(location: str) -> Path | None:
    parts = urlparse(location)
    return Path(url2pathname(parts.path)) if parts.scheme in ("", "file") else None


def follow_move(database: Path) -> None:
    with contextlib.closing(sqlite3.connect(database, timeout=30)) as link, link:
        for (old,) in link.execute("SELECT DISTINCT artifact_location FROM experiments").fetchall():
            if (new := _new_place(old or "", database)) is None:
                continue
            log.info("The MLflow store has moved. Its files are now looked for in %s", new)
            for table, column in _PLACES:
                link.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE {column} = :old OR substr({column}, 1, length(:old) + 1) = :old || '/'",
                    {"old": old, "new": new.as_uri()},
                )


def _new_place(location: str, database: Path) -> Path | None:
    """Files that lie beside the database went with it, even if the original is still there."""
    old = local_path(location)
    if old is None or not (old.name == "ispec-artifacts" or old.parts[-2:] == ("mlflow", "artifacts")):
        return None
    new = database.parent / old.name
    if not new.is_dir() and not old.is_dir():
        new = embedded_folder() / old.name
    return new if new.is_dir() and new != old else None
