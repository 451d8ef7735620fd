"""Log a model folder as a pyfunc, and fetch one back."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Iterator
from importlib.metadata import version
from pathlib import Path

import mlflow
from mlflow import MlflowClient
from mlflow.entities import LoggedModelOutput
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

from ispec_tasks.common import InputError, shown_address
from ispec_tasks.model.model import Model
from ispec_tasks.storage.model_folder import MODEL_FILE, read_model
from ispec_tasks.tracking.addresses import registry_uri, store_uri
from ispec_tasks.tracking.store import connect, is_absent

_NEEDED_TO_SERVE = (
    "filelock", "mlflow", "narwhals", "numpy", "pandas", "pandera", "pint", "pyarrow",
    "pydantic", "pyyaml", "scikit-learn", "scipy", "skops",
)  # fmt: skip


def log_model(model: Model, folder: Path, run_id: str | None = None) -> str:
    """Log to a run, by default the active one, and return the model's URI.

    It goes through the client alone, since MLflow's shortcuts obey variables that were set for other programs.
    """
    if run_id is None and (active := mlflow.active_run()) is not None:
        run_id = active.info.run_id
    assert run_id is not None
    with connect() as client, tempfile.TemporaryDirectory() as scratch:
        experiment = client.get_run(run_id).info.experiment_id
        logged = client.create_logged_model(experiment, "model", run_id)
        description = mlflow.models.Model(run_id=run_id, model_id=logged.model_id, model_uuid=logged.model_id)
        client.log_model_artifacts(logged.model_id, str(_package(model, folder, description, Path(scratch))))
        client.finalize_logged_model(logged.model_id, "READY")
        client.log_outputs(run_id, [LoggedModelOutput(logged.model_id, step=0)])
    return str(logged.model_uri)


def _package(model: Model, folder: Path, description: mlflow.models.Model, scratch: Path) -> Path:
    """The code travels with the model. Requiring "ispec" would fetch whatever has that name on an index."""
    artifact = shutil.copytree(folder, scratch / "model")  # MLflow reads a path as a URI, so an odd one is avoided
    # With a schema for the inputs, MLflow would refuse '<0.2' and drop 'AGE' before the model saw them.
    signature = ModelSignature(None, Schema([ColSpec("double", "prediction")]))
    with warnings.catch_warnings(action="ignore"):  # MLflow asks for an input example, which would be a patient
        mlflow.pyfunc.save_model(
            scratch / "package",
            mlflow_model=description,
            python_model=str(Path(__file__).with_name("loader.py")),
            artifacts={"model": str(artifact)},
            pip_requirements=[f"{name}=={version(name)}" for name in _NEEDED_TO_SERVE],
            signature=signature,
            metadata={"inputs": [_column_name(model, name) for name in model.input_names], "site": model.site},
        )
    _archive_code(scratch / "package" / "ispec.zip")
    return scratch / "package"


def _archive_code(path: Path) -> None:
    """As one file, since a server is sent each file by a request of its own, while the champion is locked."""
    package = Path(__file__).parents[2]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for module in sorted(package.rglob("*.py")):
            archive.write(module, module.relative_to(package.parent))


def _column_name(model: Model, name: str) -> str:
    """A feature that merely renames a column goes by that column's name, as in the raw table."""
    feature = model.feature(name)
    return feature.sources[0] if feature.sources and not feature.summary else name


def fetch_model(uri: str, *, trusted: Collection[str] = ()) -> Model:
    """Read a logged model's folder. The code that was logged with it is not run."""
    with downloaded_folder(uri) as folder:
        return read_model(folder, trusted=trusted)


@contextlib.contextmanager
def downloaded_folder(uri: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        with connect() as client:
            location = _location(client, uri)
            folder = _download(location, scratch)
        if folder is None:
            raise InputError(
                f"MLflow lists '{uri}', but its files are not at {shown_address(location)}. They were deleted, or "
                "the store was copied without its artifacts folder. Restore that folder, or choose another version."
            )
        yield folder


def _location(client: MlflowClient, uri: str) -> str:
    if not uri.startswith("models:/"):
        return uri
    reference = uri.removeprefix("models:/").rstrip("/")
    name, _, number = reference.partition("/")
    try:
        if "@" in reference:
            name, _, alias = reference.partition("@")
            number = str(client.get_model_version_by_alias(name, alias).version)
        if not number:
            return str(client.get_logged_model(name).artifact_location)
        return client.get_model_version_download_uri(name, number) if number.isdigit() else uri
    except MlflowException as error:
        raise _no_such_model(uri) if is_absent(error) else error from None


def _download(location: str, scratch: str) -> Path | None:
    is_reference = location.startswith(("models:/", "runs:/"))
    source = location if is_reference else f"{location}/artifacts"  # the code beside it is not needed
    try:
        downloaded = Path(
            mlflow.artifacts.download_artifacts(
                source, dst_path=scratch, tracking_uri=store_uri(), registry_uri=registry_uri()
            )
        )
    except MlflowException as error:
        if is_reference and (
            is_absent(error) or "Not a proper" in error.message or "Failed to download" in error.message
        ):
            raise _no_such_model(location) from None
        if is_absent(error) or "RESOURCE_DOES_NOT_EXIST" in error.message or "404 Client Error" in error.message:
            return None
        raise
    return next((path.parent for path in downloaded.rglob(MODEL_FILE)), None)


def _no_such_model(uri: str) -> InputError:
    return InputError(
        f"MLflow has no model '{uri}'. Write it as models:/NAME@champion, after 'ispec retrain' has promoted one."
    )
