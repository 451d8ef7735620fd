"""Decide what a feature column holds, when the study file does not say."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ispec_tasks.cohort.frames import is_category
from ispec_tasks.cohort.reading.labels import as_flags
from ispec_tasks.cohort.reading.numbers import Numbers
from ispec_tasks.cohort.reading.problems import Problems
from ispec_tasks.cohort.reading.table import RawColumn
from ispec_tasks.common.limits import MAX_LEVELS, SMALLEST_GROUP

__all__ = ["describe_unsuitable", "read_feature", "warn_of_bounds"]

_ID_NAME = re.compile(
    r"(^|[\W_])(id|ids|pid|mrn|uid|uuid|ssn|identifier|unnamed)($|[\W_\d])"
    r"|(patient|person|subject|stay|record|encounter|case|admission|account|chart|nhs)[\W_]?(id|no|nr|num|number|key)$"
    r"|^(index|row|patient|person|subject|surname|((first|last|full|patient)[\W_]?)?name)$",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}\b")
_SERIAL_NUMBER = re.compile(r"\d{4,}$")
_MIN_ROWS_TO_JUDGE = 20


def read_feature(column: RawColumn, declared: str | None, missing: Collection[str], problems: Problems) -> pd.Series:
    """Numbers if most cells are numbers (the rest are then faults), a flag for yes and no, else a category."""
    if declared == "category":
        return column.labels(missing)
    numbers = column.numbers(missing)
    n_unreadable = int(np.isposinf(numbers.values).sum())
    if n_unreadable:
        labels = column.labels(missing)
        if (flags := as_flags(labels)) is not None:
            return pd.Series(flags == 1, dtype="boolean").mask(np.isnan(flags))
        if declared is None and n_unreadable >= np.count_nonzero(~np.isnan(numbers.values)) / 2:
            return labels
    warn_of_bounds(column, numbers, problems)
    return pd.Series(numbers.values)


def warn_of_bounds(column: RawColumn, numbers: Numbers, problems: Problems) -> None:
    problems.warn(
        f"{{count}} values of '{column.name}' are bounds, such as '> 89', and were read as the bound.",
        numbers.n_censored,
    )


def describe_unsuitable(name: str, values: pd.Series) -> str | None:
    """Why a column looks like something other than a feature, if it does."""
    known = values.dropna()
    if is_category(values):
        counts = known.value_counts()
        mostly_rare = counts[counts < SMALLEST_GROUP].sum() > len(known) / 2
        is_id = len(counts) > 10 and bool(_ID_NAME.search(name) or _are_numbered(counts.index))
        is_dates = len(counts) > 10 and all(_DATE.match(label) for label in counts.index)
        if is_id or is_dates or len(counts) > MAX_LEVELS or (mostly_rare and len(known) >= _MIN_ROWS_TO_JUDGE):
            return "looks like an identifier, a date or free text"
        return None
    n_distinct = known.nunique()
    if n_distinct <= 2 or (known != known.round()).any():
        return None
    has_one_long_length = known.min() >= 10**7 and len(f"{known.min():.0f}") == len(f"{known.max():.0f}")
    if _ID_NAME.search(name) or has_one_long_length:
        return "looks like an identifier"
    span = known.max() - known.min()
    is_distinct = len(known) >= _MIN_ROWS_TO_JUDGE and n_distinct >= 0.98 * len(known)
    is_serial = span < 1.5 * len(known) or (known.min() >= 10**5 and len(known) >= 500)
    return "looks like an identifier" if is_distinct and is_serial else None


def _are_numbered(labels: Collection[str]) -> bool:
    """One prefix, then a long number. Diagnosis codes have several prefixes."""
    prefixes = {_SERIAL_NUMBER.sub("", label) for label in labels}
    return len(prefixes) == 1 and prefixes != {""}
