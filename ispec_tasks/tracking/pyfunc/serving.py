"""Answer a request as `ispec predict` answers a file, with the same warnings.

MLflow's scoring server reads CSV with pandas' defaults, under which the level 'None' is a gap and '007' is 7, and its
answer has no place for warnings. So in a process that serves this very model, those two steps are extended. The
model's requirements pin the MLflow that they were tested with.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import BAD_REQUEST

from ispec_tasks.common.errors import InputError
from ispec_tasks.common.findings import as_finding, warn_of
from ispec_tasks.model.array_columns import name_columns
from ispec_tasks.model.model import Model
from ispec_tasks.model.new_rows import Rows
from ispec_tasks.model.scoring import score_rows

__all__ = ["answer", "extend_scoring_server"]

_SERVED_PATH = "__pyfunc_model_path__"  # MLflow sets it for its server's process
_log = logging.getLogger("ispec.serving")


class _Risks(list[float]):
    warnings: tuple[str, ...] = ()


class _Csv(bytes):
    def __str__(self) -> str:
        return "(a table)"  # MLflow repeats the input in its errors


def answer(model: Model, request: Any) -> Any:
    """To a caller in Python: an array, and a DataQualityWarning for each finding."""
    if not _is_extended():
        scored = score_rows(model, _as_rows(model, request))
        warn_of(scored.warnings, stacklevel=2)
        return scored.table["prediction"].to_numpy()
    try:
        scored = score_rows(model, _as_rows(model, request))
    except InputError as error:
        raise MlflowException(str(error), error_code=BAD_REQUEST) from None
    risks = _Risks(scored.table["prediction"].tolist())
    risks.warnings = tuple(as_finding(warning).cause for warning in scored.warnings)
    for warning in risks.warnings:
        _log.warning("Warning: %s", warning)
    return risks


def _as_rows(model: Model, request: Any) -> Rows:
    if isinstance(request, bytes):
        return request
    try:
        if isinstance(request, dict):
            request = {name: np.atleast_1d(values) for name, values in request.items()}
        elif isinstance(request, np.ndarray) and request.ndim == 1:
            request = request.tolist()
        frame = pd.DataFrame(request)
    except (TypeError, ValueError):
        raise InputError("The request is not a table. Send rows with the names of their columns.") from None
    if isinstance(frame.columns, pd.RangeIndex) and len(frame):
        return frame.set_axis(list(name_columns(frame.shape[1], model, "the model", is_loaded=True)), axis=1)
    return frame


def _is_extended() -> bool:
    if _SERVED_PATH not in os.environ:
        return False
    from mlflow.pyfunc import scoring_server

    return scoring_server.parse_csv_input is _keep_csv


def extend_scoring_server() -> None:
    """A model of the user's that merely wraps ours is left as it is."""
    served = os.environ.get(_SERVED_PATH, "").removeprefix("file://")
    if not served or _is_extended() or not (Path(served) / "served_model.py").exists():
        return
    from mlflow.pyfunc import scoring_server

    scoring_server.parse_csv_input = _keep_csv
    scoring_server.predictions_to_json = _with_warnings(scoring_server.predictions_to_json)


def _keep_csv(csv_input: IO[str], schema: Any = None) -> _Csv:
    return _Csv(csv_input.read().encode())


def _with_warnings(write: Callable[..., Any]) -> Callable[..., Any]:
    def write_both(raw_predictions: Any, output: IO[str], metadata: dict[str, Any] | None = None) -> Any:
        found = {"warnings": list(getattr(raw_predictions, "warnings", ()))}
        return write(raw_predictions, output, {**(metadata or {}), **found})

    return write_both
