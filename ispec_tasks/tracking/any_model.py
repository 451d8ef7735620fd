"""Open any MLflow model. One of ours is only read. Any other is code, and runs only if the user trusts it."""

import shlex
import shutil
import tempfile
import weakref
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import cast

import mlflow
import yaml

from ispec_tasks.common import InputError
from ispec_tasks.model import BlackBox, ForeignModel, RiskModel
from ispec_tasks.storage.model_folder import MODEL_FILE, read_model
from ispec_tasks.tracking.pyfunc.logged_model import download

MLFLOW_FILE = "MLmodel"


def open_address(uri: str, trusted: Collection[str]) -> RiskModel:
    """An alias may move, so the model remembers the version that it stood for."""
    scratch = Path(tempfile.mkdtemp())
    try:
        folder, logged = download(uri, scratch)
        model = _open(folder, uri, logged["address"], trusted)
        if (folder / MLFLOW_FILE).is_file():
            logged["model_id"] = mlflow.models.Model.load(folder).model_id or ""
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    model = replace(model, logged=logged, files=())
    if isinstance(model, ForeignModel):  # it may read its files as it predicts
        weakref.finalize(cast(BlackBox, model.scorer).model, shutil.rmtree, scratch, ignore_errors=True)
    else:
        shutil.rmtree(scratch, ignore_errors=True)
    return model


def open_saved(folder: Path, trusted: Collection[str]) -> RiskModel:
    """What MLflow's `save_model` wrote."""
    is_trusted = any(Path(name).resolve() == folder.resolve() for name in trusted)
    return _open(folder, str(folder), str(folder.resolve()), [str(folder)] if is_trusted else trusted)


def _open(folder: Path, typed: str, source: str, trusted: Collection[str]) -> RiskModel:
    if not (folder / MLFLOW_FILE).is_file() or _was_logged_by_us(folder):
        if (found := next(folder.rglob(MODEL_FILE), None)) is None:
            raise InputError(f"'{typed}' holds no model. Check the address, or choose another version.")
        return read_model(found.parent, trusted=trusted)
    if typed not in trusted and source not in trusted:
        raise InputError(
            f"ispec did not train '{typed}', and opening it would run whatever code it holds, as any pickle can. If "
            f"you know where it came from, add --trust {shlex.quote(typed)}, or in Python trusted=[{typed!r}]."
        )
    try:
        loaded = mlflow.pyfunc.load_model(folder.resolve().as_uri(), suppress_warnings=True)
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"'{typed}' could not be loaded ({type(error).__name__}: {reason}). Install the packages in its "
            "requirements.txt, or score the table where it runs and evaluate column:NAME."
        ) from error
    return ForeignModel(scorer=BlackBox.of(loaded, f"'{typed}'"), source=source)


def _was_logged_by_us(folder: Path) -> bool:
    """Someone's code around a model of ours is another model."""
    try:
        flavor = mlflow.models.Model.load(folder).flavors.get("python_function", {})
    except (yaml.YAMLError, AttributeError, TypeError, ValueError):
        raise InputError(f"The model's file {MLFLOW_FILE} is damaged. Copy or log it again.") from None
    return "ispec_tasks" in flavor.get("model_code_path", "")
