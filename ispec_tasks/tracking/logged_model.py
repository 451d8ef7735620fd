"""Log a model folder as a pyfunc, and fetch one back."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Collection
from importlib.metadata import version
from pathlib import Path

import mlflow
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

from ispec_tasks.common.errors import InputError
from ispec_tasks.estimation.model import Model
from ispec_tasks.estimation.model_folder import read_model
from ispec_tasks.tracking.store import connect, is_absent

__all__ = ["fetch_model", "log_model"]

_NEEDED_TO_SERVE = (
    "filelock", "mlflow", "numpy", "pandas", "pandera", "pint", "pyarrow",
    "pydantic", "pyyaml", "scikit-learn", "scipy", "skops",
)  # fmt: skip


def log_model(model: Model, folder: Path) -> str:
    """Log to the active run, and return the model's URI. No input example is logged: it would be a patient."""
    here = Path(__file__).parent
    with warnings.catch_warnings(action="ignore"):  # MLflow asks for an input example
        logged = mlflow.pyfunc.log_model(
            name="model",
            python_model=str(here / "served_model.py"),
            artifacts={"model": str(folder)},
            # The code travels with the model. Requiring "ispec" would fetch whatever has that name on an index.
            code_paths=[str(here.parent)],
            pip_requirements=[f"{name}=={version(name)}" for name in _NEEDED_TO_SERVE],
            signature=_signature(model),
        )
    return str(logged.model_uri)


def _signature(model: Model) -> ModelSignature:
    """Numbers are doubles, because MLflow's integers cannot be missing."""
    flags = model.columns.flags if model.columns else ()
    columns = [
        ColSpec("string" if v.levels or v.name in flags else "double", _column_name(model, v.name))
        for v in model.inputs
    ]
    if model.site is not None:
        columns.append(ColSpec("string", model.site, required=not columns))
    return ModelSignature(Schema(list(columns)) if columns else None, Schema([ColSpec("double", "prediction")]))


def _column_name(model: Model, name: str) -> str:
    """A feature that merely renames a column goes by that column's name, as in the raw table."""
    feature = model.columns.features.get(name) if model.columns else None
    return feature.sources[0] if feature and feature.sources and not feature.summary else name


def fetch_model(uri: str, *, trusted: Collection[str] = ()) -> Model:
    """Read a logged model's folder. The code that was logged with it is not run."""
    with connect(), tempfile.TemporaryDirectory() as scratch:
        try:
            downloaded = mlflow.artifacts.download_artifacts(uri, dst_path=scratch)
        except MlflowException as error:
            if is_absent(error) or "Not a proper" in error.message:
                raise InputError(
                    f"MLflow has no model '{uri}'. "
                    "Write it as models:/NAME@champion, after 'ispec retrain' has promoted one."
                ) from None
            raise
        return read_model(Path(downloaded) / "artifacts", trusted=trusted)
