"""A retraining's output folder holds the champion. When the alias moves without a retraining, the folder follows."""

from __future__ import annotations

import contextlib
import json
import shutil
import socket
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities.model_registry import ModelVersion

from ispec_tasks.common import RUN_FILES, InputError, layouts, log, writing_folder
from ispec_tasks.report.outputs import VERSION_FILE
from ispec_tasks.report.results import MODEL_FOLDER
from ispec_tasks.tracking.pyfunc.logged_model import downloaded_folder
from ispec_tasks.tracking.store import unless_absent
from ispec_tasks.tracking.versions import model_tags


def mark_folder(folder: Path, name: str, version: str) -> None:
    marker = json.dumps({"model": name, "version": version}, ensure_ascii=False)
    (folder / VERSION_FILE).write_text(marker + "\n", encoding="utf-8")


def _marked_as(folder: Path) -> tuple[str, str] | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        marker = json.loads((folder / VERSION_FILE).read_bytes())
        return str(marker["model"]), str(marker["version"])
    return None


def remember_folder(client: MlflowClient, name: str, folder: Path) -> None:
    client.set_registered_model_tag(name, "folder", f"{socket.gethostname()} {folder.resolve()}")


def mirror_in_known_folder(client: MlflowClient, champion: ModelVersion) -> None:
    """On another machine the folder follows at its next retraining."""
    host, _, path = model_tags(client, champion.name).get("folder", "").partition(" ")
    if host == socket.gethostname() and _marked_as(Path(path)) is not None:
        try:
            mirror_champion(client, champion, Path(path))
        except (InputError, OSError) as error:
            raise InputError(
                f"Version {champion.version} of '{champion.name}' is now the champion, but {path} still holds the one "
                f"before. {error} Then run 'ispec promote {champion.name} {champion.version}'."
            ) from None


def mirror_champion(client: MlflowClient, champion: ModelVersion, folder: Path, *, force: bool = False) -> None:
    """Without `force`, a model that no retraining of this name put there is left alone."""
    name, number = champion.name, str(champion.version)
    marked, has_model = _marked_as(folder), (folder / MODEL_FOLDER).is_dir()
    is_stale = marked is not None and marked[0] == name and marked[1] != number
    if has_model and not is_stale and not force:
        return
    with downloaded_folder(f"models:/{name}/{number}") as model, writing_folder(folder, layouts.RUN) as fresh:
        shutil.copytree(model, fresh / MODEL_FOLDER)
        for file in _logged_files(client, champion):
            client.download_artifacts(str(champion.run_id), file, str(fresh))
        mark_folder(fresh, name, number)
    log.info("%s now holds version %s.", folder, number)


def _logged_files(client: MlflowClient, version: ModelVersion) -> list[str]:
    with unless_absent():
        logged = client.list_artifacts(version.run_id) if version.run_id else []
        return [file.path for file in logged if file.path in RUN_FILES]
    return []
