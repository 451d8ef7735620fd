"""What each row was scored without, and why."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import EncodedCohort, nodes_of
from ispec_tasks.data.frames import Values
from ispec_tasks.model.model import Model
from ispec_tasks.stats import Integers, Mask

NOT_SCORED = "Not scored: the row has no values."
_MISSING, _UNSEEN, _IMPOSSIBLE, _FAULTY_SITE = range(1, 5)
_REASONS = {
    _MISSING: "missing",
    _UNSEEN: "unseen level",
    _IMPOSSIBLE: "impossible value",
    _FAULTY_SITE: "faulty at this site in training",
}


def notes_on_rows(
    model: Model,
    tidy: Mapping[str, Values],
    data: EncodedCohort,
    sites: pd.Categorical | None,
    out_of_range: Mapping[str, Integers],
) -> pd.Series:
    """`data` is the `tidy` columns, encoded. `out_of_range` has the rows that a stated range has emptied."""
    reasons = _reasons(model, tidy, data, sites, out_of_range)
    if not reasons:
        return pd.Series("", index=range(data.n_rows), dtype="str")
    # Rows share few patterns, so each sentence is made once.
    table = np.ascontiguousarray(np.column_stack(list(reasons.values())))
    codes, patterns = pd.factorize(np.array([row.tobytes() for row in table], dtype=object))
    sentences = [_sentence(dict(zip(reasons, pattern, strict=True))) for pattern in patterns]
    return pd.Series(np.array(sentences, dtype=object)[codes], dtype="str")


def _reasons(
    model: Model,
    tidy: Mapping[str, Values],
    data: EncodedCohort,
    sites: pd.Categorical | None,
    out_of_range: Mapping[str, Integers],
) -> dict[str, Integers]:
    """For each variable that some row goes without, each row's reason, or 0."""
    projection = model.predictor.projection
    # A test that was not ordered, or a trend of one reading, is missing too. The model has learned what that means.
    lacking: Mapping[str, Mask] = projection.lacking(data) if projection else data.gaps
    reasons: dict[str, Integers] = {
        name: (rows * _MISSING).astype(np.uint8) for name, rows in lacking.items() if name != model.site
    }
    for name in (name for name in model.input_names if name in data.gaps):
        is_unused = data.gaps[name]
        is_refused = is_unused & ~np.asarray(pd.isna(tidy[name]))
        is_refused[out_of_range.get(name, [])] = True
        causes = {_UNSEEN if model.is_category(name) else _IMPOSSIBLE: is_refused & is_unused}
        if sites is not None and name in model.unused_at:
            causes[_FAULTY_SITE] = model.is_unused_at(name, sites)
        for reason, rows in causes.items():
            if rows.any():
                variable = nodes_of([name], model.families)[0]
                reasons.setdefault(variable, np.zeros(data.n_rows, dtype=np.uint8))[rows] = reason
    return reasons


def _sentence(reasons: Mapping[str, int]) -> str:
    parts = [f"'{name}' ({_REASONS[reason]})" for name, reason in reasons.items() if reason]
    return f"Scored without {', '.join(parts)}." if parts else ""
