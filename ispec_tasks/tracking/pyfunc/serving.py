"""Answer a request as `ispec predict` answers a file, with the same warnings."""

import logging
import math
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, as_finding, warn_of
from ispec_tasks.data.loading import Rows
from ispec_tasks.model import Model, name_columns, score_rows
from ispec_tasks.tracking.pyfunc.scoring_hooks import Refusal, Risks, is_scoring_request

_log = logging.getLogger("ispec.serving")


def answer(model: Model, request: Any) -> Any:
    """To a caller in Python: an array, and a DataQualityWarning for each finding."""
    if not is_scoring_request():
        scored = score_rows(model, _as_rows(model, request))
        warn_of(scored.warnings, stacklevel=2)
        return scored.table["prediction"].to_numpy()
    try:
        scored = score_rows(model, _as_rows(model, request))
    except InputError as error:
        raise Refusal(str(error)) from None
    risks = Risks(None if math.isnan(risk) else risk for risk in scored.table["prediction"].tolist())
    risks.notes = tuple(scored.table["note"])
    risks.warnings = tuple(as_finding(warning).cause for warning in scored.warnings)
    for warning in risks.warnings:
        _log.warning("Warning: %s", warning)
    return risks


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
