"""Log a model folder as an MLflow pyfunc, and fetch one back."""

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
from mlflow.store.artifact.utils.models import get_model_name_and_version
from mlflow.types import ColSpec, Schema

from ispec_tasks.common import InputError, shown_address
from ispec_tasks.model import Model
from ispec_tasks.storage.model_folder import MODEL_FILE, read_model, version_of
from ispec_tasks.tracking.addresses import store_uri
from ispec_tasks.tracking.runs import Run
from ispec_tasks.tracking.store import connect, is_absent

VERSION_TAG = "model_version"  # as answers and rows of predictions give it
_NEEDED_TO_SERVE = (
    "filelock",
    "mlflow",
    "narwhals",
    "numpy",
    "pandas",
    "pandera",
    "pint",
    "psutil",
    "pyarrow",
    "pydantic",
    "pyyaml",
    "scikit-learn",
    "scipy",
    "skops",
)
# MLflow has no error code for these.
_WORDS_FOR_ABSENT = ("Not a proper", "No versions of", "RESOURCE_DOES_NOT_EXIST", "404 Client Error")


def log_model(run: Run, model: Model, folder: Path) -> str:
    """Returns its URI. MLflow's own `log_model` would obey variables set for other programs."""
    with connect() as client, tempfile.TemporaryDirectory() as scratch:
        logged = client.create_logged_model(run.experiment, "model", run.run_id, tags={VERSION_TAG: version_of(folder)})
        package = Path(scratch, "package")
        copy = shutil.copytree(folder, Path(scratch, "model"))  # MLflow would read an odd path as a URI
        with warnings.catch_warnings(action="ignore"):  # it asks for an example, which would be a patient
            mlflow.pyfunc.save_model(
                package,
                mlflow_model=mlflow.models.Model(
                    run_id=run.run_id, model_id=logged.model_id, model_uuid=logged.model_id
                ),
                python_model=str(Path(__file__).with_name("loader.py")),
                artifacts={"model": str(copy)},
                # Requiring "ispec" would fetch whatever has that name on an index.
                pip_requirements=[f"{name}=={version(name)}" for name in _NEEDED_TO_SERVE],
                # With a schema for the inputs, MLflow would refuse '<0.2' and drop 'AGE'.
                signature=ModelSignature(None, Schema([ColSpec("double", "prediction")])),
                metadata={"inputs": list(_raw_columns(model)), "site": model.site},
            )
        _archive_code(package / "ispec.zip")
        client.log_model_artifacts(logged.model_id, str(package))
        client.finalize_logged_model(logged.model_id, "READY")
        client.log_outputs(run.run_id, [LoggedModelOutput(logged.model_id, step=0)])
    return str(logged.model_uri)


def _archive_code(path: Path) -> None:
    """As one file, since each is a request to the server while the champion is locked."""
    package = Path(__file__).parents[2]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for module in sorted(package.rglob("*.py")):
            archive.write(module, module.relative_to(package.parent))


def _raw_columns(model: Model) -> Iterator[str]:
    for name in model.input_names:
        feature = model.feature(name)
        yield feature.sources[0] if feature.sources and not feature.summary else name


def fetch_model(uri: str, *, trusted: Collection[str] = ()) -> Model:
    """Read a logged model's folder. The code that was logged with it is not run."""
    with downloaded_folder(uri) as folder:
        return read_model(folder, trusted=trusted)


@contextlib.contextmanager
def downloaded_folder(uri: str) -> Iterator[Path]:
    """That of a model of ours. The code beside it is not needed."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, _ = download(uri, Path(scratch), part="/artifacts")
        found = next(folder.rglob(MODEL_FILE), None)
        if found is None:
            raise InputError(f"MLflow lists '{uri}', but ispec did not train it, or its files were deleted.")
        yield found.parent


def download(uri: str, scratch: Path, part: str = "") -> tuple[Path, dict[str, str]]:
    """The folder of any logged model, or a `part` of it, and what names that model for good."""
    unknown = f"MLflow has no model '{uri}'. Write it as models:/NAME@champion, after 'ispec retrain' has promoted one."
    with connect() as client:
        with _refusing_if_absent(unknown):
            location, logged = _locate(client, uri)
        location += part if logged["address"].startswith("models:/") else ""
        lost = (
            f"MLflow lists '{uri}', but its files are not at {shown_address(location)}. They were "
            "deleted, or the store was copied without its artifacts folder. Restore that folder, "
            "or choose another version."
        )
        with _refusing_if_absent(lost):
            place = mlflow.artifacts.download_artifacts(location, dst_path=str(scratch), tracking_uri=store_uri())
    folder = Path(place)
    if not any(path.is_file() for path in folder.rglob("*")):
        raise InputError(lost)
    return folder, logged


def _locate(client: MlflowClient, uri: str) -> tuple[str, dict[str, str]]:
    """MLflow would look a model up in its default store."""
    if uri.startswith("runs:/"):
        run_id, _, path = uri.removeprefix("runs:/").rstrip("/").partition("/")
        run = client.get_run(run_id)
        outputs = [output.model_id for output in run.outputs.model_outputs] if run.outputs else []
        named = [model_id for model_id in outputs if client.get_logged_model(model_id).name == path]
        if not named:
            return f"{run.info.artifact_uri}/{path}", {"address": uri}
        uri = f"models:/{named[-1]}"
    name, *number = get_model_name_and_version(client, uri.rstrip("/"))  # type: ignore[no-untyped-call]
    if not number:
        return client.get_logged_model(name).artifact_location, {"address": f"models:/{name}"}
    found = client.get_model_version(name, number[0])
    logged = {"name": name, "version": str(found.version), "created": str(found.creation_timestamp)}
    logged["address"] = f"models:/{name}/{found.version}"
    return client.get_model_version_download_uri(name, number[0]), logged


@contextlib.contextmanager
def _refusing_if_absent(message: str) -> Iterator[None]:
    try:
        yield
    except MlflowException as error:
        if is_absent(error) or any(words in error.message for words in _WORDS_FOR_ABSENT):
            raise InputError(message) from None
        raise
