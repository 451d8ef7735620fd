"""What callers pass to the estimators: X as a frame or an array, the patients, and the weights."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.errors import InputError, require_known
from ispec_tasks.common.regression import Integers
from ispec_tasks.estimation.array_columns import numbered_columns

__all__ = ["as_frame", "is_unnamed", "read_patients", "with_weights"]

_MOST_STAYS_A_PATIENT = 20  # on average; groups larger than this are classes of rows, as weights and sites make


def as_frame(X: Any) -> pd.DataFrame:
    """An array's columns are named x0, x1 and so on, as scikit-learn names them."""
    if isinstance(X, pd.DataFrame):
        return X.rename(columns=str).reset_index(drop=True)
    array = check_array(X, dtype=None, ensure_all_finite=False)
    return pd.DataFrame(array, columns=numbered_columns(array.shape[1]))


def is_unnamed(columns: Sequence[str]) -> bool:
    return list(columns) == numbered_columns(len(columns))


def read_patients(frame: pd.DataFrame, column: str | None, groups: Any) -> tuple[pd.DataFrame, Integers]:
    """The frame without the patients' column, and a number for each row's patient."""
    if column is not None:
        require_known([column], frame.columns, where="patient", what="column")
        return frame.drop(columns=column), pd.factorize(frame[column], use_na_sentinel=False)[0]
    if groups is None:
        return frame, np.arange(len(frame))
    values = np.asarray(groups)
    if values.shape != (len(frame),):
        raise InputError(f"X has {len(frame):,} rows but groups has the shape {values.shape}. Give one id a row.")
    patients, distinct = pd.factorize(values, use_na_sentinel=False)
    has_fractions = values.dtype.kind == "f" and bool(np.nansum(values % 1))
    are_few = len(distinct) * _MOST_STAYS_A_PATIENT < len(values)
    if has_fractions or are_few:
        likeness = "weights or sites" if values.dtype.kind in "fiub" else "sites"
        warnings.warn(
            f"The third argument of fit is `groups`, the patient of each row, and these values look like {likeness}. "
            "Rows with equal values were taken for one patient's. Pass weights as sample_weight=..., and the site as "
            "a column of X that site=... names.",
            stacklevel=3,
        )
    return frame, patients


def with_weights(cohort: Cohort, sample_weight: Any) -> Cohort:
    """A row of weight 0 is left out altogether."""
    weights = np.asarray(sample_weight, dtype=float)
    if weights.ndim == 0:
        weights = np.full(cohort.n_rows, weights)
    if weights.shape != (cohort.n_rows,):
        raise InputError(f"X has {cohort.n_rows:,} rows but sample_weight has the shape {weights.shape}.")
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise InputError("Each sample_weight must be a number of zero or more, and they must not all be zero.")
    weighted = replace(cohort, weights=weights).take(weights > 0)
    if cohort.kind.has_classes and np.ptp(weighted.outcomes) == 0:
        raise InputError("sample_weight leaves rows of only one class. Give some of the other a weight above zero.")
    return weighted
