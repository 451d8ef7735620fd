"""A retraining's output folder holds the champion, and follows when the alias moves."""

import contextlib
import json
import shutil
from pathlib import Path

from ispec_tasks.common import RUN_FILES, layouts, log, writing_folder
from ispec_tasks.tracking.pyfunc.logged_model import downloaded_folder
from ispec_tasks.tracking.store import connect, unless_absent

_VERSION_FILE = "version.json"


def mark_folder(folder: Path, name: str, number: str) -> None:
    """Note which version of the registry it holds."""
    marker = json.dumps({"model": name, "version": number}, ensure_ascii=False)
    (folder / _VERSION_FILE).write_text(marker + "\n", encoding="utf-8")


def version_in(folder: Path, name: str) -> str | None:
    """The version of that model which a retraining put there, if any."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        marker = json.loads((folder / _VERSION_FILE).read_bytes())
        if marker["model"] == name:
            return str(marker["version"])
    return None


def fill_folder(folder: Path, name: str, number: str, run_id: str | None) -> None:
    """With a version's model, and whatever its run logged of the run folder."""
    with downloaded_folder(f"models:/{name}/{number}") as model, writing_folder(folder, layouts.RUN) as fresh:
        shutil.copytree(model, fresh / "model")
        if run_id:
            with connect() as client, unless_absent():
                for file in client.list_artifacts(run_id):
                    if file.path in RUN_FILES:
                        client.download_artifacts(run_id, file.path, str(fresh))
        mark_folder(fresh, name, number)
    log.info("%s now holds version %s.", folder, number)
