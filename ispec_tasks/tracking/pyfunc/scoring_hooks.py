"""Three changes to MLflow's scoring code, which `mlflow models serve` and `mlflow models predict` both run.

It reads CSV with pandas' defaults, under which the level 'None' is missing and '007' is 7.
Its answer has no place for warnings, and its errors repeat the patient's row. MLflow has no
setting for these. So they are replaced where that code has loaded this very model, and tried
at once: a model that cannot attach does not load.
"""

import inspect
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import IO, Any

import mlflow
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import BAD_REQUEST

_NOT_A_TABLE = (
    "The request could not be read as a table. Send CSV in UTF-8, or JSON with 'dataframe_records', 'dataframe_split' "
    "or 'inputs'."
)
_originals: dict[str, Callable[..., Any]] = {}


class Risks(list[float | None]):
    def __init__(self, risks: Iterable[float | None], **beside: Any) -> None:
        super().__init__(risks)
        self.beside = beside  # the answer's other keys


class Refusal(MlflowException):
    def __init__(self, cause: str) -> None:
        super().__init__(cause, error_code=BAD_REQUEST)
        self.cause = cause  # MLflow adds the request to `message`


def extend_scoring_server() -> None:
    """A model of the user's that merely wraps ours is left as it is."""
    if _scoring_caller() is None:
        return
    try:
        from mlflow.pyfunc import scoring_server

        _attach(scoring_server)
        _try_out(scoring_server)
    except Exception as error:
        raise _cannot_attach() from error


def is_scoring_request() -> bool:
    """Whether MLflow's scoring code is asking, and not a program of the user's."""
    caller = _scoring_caller()
    if caller is None:
        return False
    from mlflow.pyfunc import scoring_server

    if scoring_server.parse_csv_input is not _keep_csv:
        raise _cannot_attach()
    if caller != "invocations":  # one batch, in a process that may go on to score other models
        scoring_server.parse_csv_input = _originals["parse_csv_input"]
    return True


def _scoring_caller() -> str | None:
    """The function of MLflow's scoring code that has called us, with nobody else's code in between."""
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module.startswith("mlflow.") and "scoring_server" in module:
            return frame.f_code.co_name
        is_ours = module.startswith("ispec_tasks.")
        if not (is_ours or module.partition(".")[0] in ("mlflow", "contextlib", "functools")):
            return None
        frame = frame.f_back
    return None


def _attach(server: ModuleType) -> None:
    hooks = {
        "parse_csv_input": _keep_csv,
        "predictions_to_json": _write_with_warnings,
        "invocations": _without_echo,
    }
    for name, hook in hooks.items():
        _originals.setdefault(name, getattr(server, name))
        setattr(server, name, hook)


def _try_out(server: ModuleType) -> None:
    def echo(request: object) -> Risks:
        return Risks([], warnings=[repr(request)])

    response = server.invocations(b"a\nNone\n", "text/csv", SimpleNamespace(predict=echo), None).response
    if json.loads(response).get("warnings") != [repr(b"a\nNone\n")]:
        raise RuntimeError("MLflow does not call the functions that were replaced")


def _cannot_attach() -> MlflowException:
    return MlflowException(
        f"This model cannot attach to the scoring code of MLflow {mlflow.__version__}, without which its risks could "
        "differ from those of 'ispec predict'. Install the MLflow that the model's requirements.txt names."
    )


def _keep_csv(csv_input: IO[str] | str | os.PathLike[str], schema: Any = None) -> bytes:
    if isinstance(csv_input, str | os.PathLike):
        return Path(csv_input).read_bytes()
    return csv_input.read().encode()


def _write_with_warnings(raw_predictions: Any, output: IO[str], metadata: dict[str, Any] | None = None) -> Any:
    if isinstance(raw_predictions, Risks):
        metadata = (metadata or {}) | raw_predictions.beside
    return _originals["predictions_to_json"](raw_predictions, output, metadata)


def _without_echo(*arguments: Any, **options: Any) -> Any:
    try:
        return _originals["invocations"](*arguments, **options)
    except MlflowException as error:
        raise Refusal(error.cause if isinstance(error, Refusal) else _NOT_A_TABLE) from None
