"""Rows that are copies of others. They make every test and every interval far too sure."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ispec_tasks.common import SMALLEST_GROUP, Finding, Harm, Kind
from ispec_tasks.data.cohort import Cohort

_UNLIKELY = np.log(100)  # beyond what the table's size allows for, since columns are not independent
_NOTABLE_SHARE = 0.05  # of each outcome's rows; fewer move no figure


def find_copies(cohort: Cohort) -> Finding | None:
    """In a table of a few flags many patients are alike. A copy is too unusual a row to occur twice by chance."""
    patients = cohort.one_stay_each()
    if not patients.features:
        return None
    keys = pd.util.hash_pandas_object(patients.frame[patients.features], index=False)
    is_repeat = keys.duplicated().to_numpy()
    if is_repeat.mean() < _NOTABLE_SHARE:
        return None
    # Patients who are only alike would not all have the same fate.
    agrees = patients.frame[patients.target].groupby(keys).transform("nunique").to_numpy() == 1
    surprise = sum(_surprise(patients.frame[name]) for name in patients.features)
    is_copy = is_repeat & agrees & (surprise > np.log(keys.nunique()) + _UNLIKELY)
    classes = [rows for rows in patients.kind.rows_by_class(patients.outcomes) if rows.any()]
    if is_copy.sum() < SMALLEST_GROUP or min(is_copy[rows].mean() for rows in classes) < _NOTABLE_SHARE:
        return None
    return Finding(
        f"{is_copy.sum():,} of the {patients.n_rows:,} rows are copies of others, in every feature and the outcome. "
        "A join or an oversampling may have repeated them. Remove the copies, or if they are one patient's stays, "
        "name the id with --patient or 'data.patient'.",
        Kind.COPIES, Harm.HIGH, count=is_copy.sum(),
    )  # fmt: skip


def _surprise(column: pd.Series) -> np.ndarray:
    """Minus the log of each value's share. Gaps come together, so they count for nothing."""
    codes = pd.factorize(column)[0]
    shares = np.bincount(codes + 1) / len(codes)
    return np.where(codes < 0, 0.0, -np.log(shares[codes + 1]))
