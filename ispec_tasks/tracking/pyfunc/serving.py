"""Answer a request as `ispec predict` answers a file, with the same warnings."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, harmful, listed, warn_of
from ispec_tasks.data.loading import Live, Rows
from ispec_tasks.model import Model, Scored, name_columns, score_rows
from ispec_tasks.tracking.pyfunc.scoring_hooks import Refusal, Risks, is_scoring_request

_log = logging.getLogger("ispec.serving")
_KEYS = ("stays", "events", "at", "reasons")
_NOT_DUE = "Not scored: at that time the patient is not in, has had the onset, or is still in the first window."


def answer(model: Model, request: Any) -> Any:
    """To a caller in Python: an array, or for live patients a table, and a DataQualityWarning for each finding."""
    if not is_scoring_request():
        scored = _score(model, request)
        warn_of(scored.warnings, stacklevel=2)
        return scored.table if _is_live(request) else scored.table["prediction"].to_numpy()
    try:
        scored = _score(model, request)
    except InputError as error:
        raise Refusal(str(error)) from None
    # Notes on how events were read would come with every request.
    findings = harmful(scored.warnings) if _is_live(request) else scored.warnings
    warnings = [finding.cause for finding in findings]
    for warning in warnings:
        _log.warning("Warning: %s", warning)
    table, beside = _of_live_patients(scored, len(request["stays"]), model) if _is_live(request) else (scored.table, {})
    return Risks(_as_json(table["prediction"]), notes=_as_json(table["note"]), warnings=warnings, **beside)


def _is_live(request: Any) -> bool:
    """Its `stays` are rows. In a request of columns, each would be a plain value."""
    stays = request.get("stays") if isinstance(request, dict) else None
    if isinstance(stays, list | np.ndarray):
        return all(isinstance(row, dict) for row in np.ravel(stays))
    return isinstance(stays, pd.DataFrame)


def _score(model: Model, request: Any) -> Scored:
    if not _is_live(request):
        return score_rows(model, _as_rows(model, request))
    if unknown := request.keys() - _KEYS:
        raise InputError(f"A request with 'stays' takes only {listed(_KEYS)}, and not {listed(unknown)}.")
    at, n_reasons = (np.asarray(request.get(key)).tolist() for key in ("at", "reasons"))
    if not isinstance(n_reasons, int | None) or (n_reasons or 0) < 0:
        raise InputError("'reasons' is how many to give for each patient, such as 3.")
    events = [] if request.get("events") is None else [_as_table(request["events"], "events")]
    return score_rows(model, Live(_as_table(request["stays"], "stays"), events, at), n_reasons=n_reasons or 0)


def _as_table(rows: Any, key: str) -> pd.DataFrame:
    if isinstance(rows, pd.DataFrame):
        return rows
    if np.ndim(rows) != 1 or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"'{key}' must be a list of rows, each with the names of its columns.")
    return pd.DataFrame(list(rows))


def _of_live_patients(scored: Scored, n_stays: int, model: Model) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each stay that was sent, in its order, and the answer's further keys."""
    table = scored.table
    if not table.index.is_unique:
        raise InputError("Say when to predict, as 'at'.")
    table = table.reindex(range(n_stays)).fillna({"note": _NOT_DUE})
    reasons = [
        [text for text in row if isinstance(text, str) and text] for row in table.filter(regex=r"^why_\d").values
    ]
    alerts = _as_json(table["alert"]) if "alert" in table else [None] * n_stays
    return table, {"alerts": alerts, "reasons": reasons, "version": model.version}


def _as_json(column: pd.Series) -> list[Any]:
    return [None if pd.isna(value) else value for value in column.tolist()]


def _as_column(values: Any) -> Any:
    """Beside a bound such as '<0.2', NumPy makes text of a missing value. So a list stays a list."""
    if isinstance(values, list):
        return values
    column = np.atleast_1d(values)
    if column.dtype.kind != "U":
        return column
    return [None if cell == "nan" else cell for cell in column.tolist()]


def _as_rows(model: Model, request: Any) -> Rows:
    if isinstance(request, bytes):
        return request
    try:
        if isinstance(request, dict):
            request = {name: _as_column(values) for name, values in request.items()}
        elif isinstance(request, np.ndarray) and request.ndim == 1:
            request = request.tolist()
        frame = pd.DataFrame(request)
    except (TypeError, ValueError):
        raise InputError("The request is not a table. Send rows with the names of their columns.") from None
    if isinstance(frame.columns, pd.RangeIndex) and len(frame):
        names = name_columns(frame.shape[1], model, "the model", is_loaded=True)
        return frame.set_axis(list(names), axis=1)
    return frame
