"""Decide what a feature column holds, when the study file does not say."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, MAX_LEVELS, SMALLEST_GROUP, Harm, Kind, remedy_for
from ispec_tasks.data.frames import Values, is_category
from ispec_tasks.data.reading.labels import as_flags
from ispec_tasks.data.reading.numbers import Numbers, split_units
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.table import RawColumn
from ispec_tasks.stats import Floats

_ID_NAME = re.compile(
    r"(^|[\W_])(id|ids|pid|mrn|uid|uuid|ssn|identifier|unnamed)($|[\W_\d])"
    r"|(patient|person|subject|stay|record|encounter|case|admission|account|chart|nhs)[\W_]?(id|no|nr|num|number|key)$"
    r"|^(index|row|patient|person|subject|surname|((first|last|full|patient)[\W_]?)?name)$",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}\b")
_SERIAL_NUMBER = re.compile(r"\d{4,}$")
_MOST_WORDS = 8  # with more, or with fewer whole numbers than this, a column is a set of levels


@dataclass(frozen=True, repr=False)
class Typed:
    values: Values
    units: pd.Categorical | None = None  # that stood after the numbers
    is_flag: bool = False  # written as yes and no


def type_column(
    column: RawColumn, declared: str | None, missing: Collection[str], problems: Problems, levels: Collection[str] = ()
) -> Typed:
    """Numbers if the cells are mostly numbers (the rest are then faults), a flag for yes and no, else a category."""
    if declared == "category":
        return Typed(column.labels(missing, kept=levels).array)
    column = column.coded() if declared and not levels else column  # a number has levels if it was trained as a flag
    numbers, units = column.numbers(missing), None
    if declared is None and _are_bands(numbers):
        return Typed(column.labels(missing).array)
    if (numbers.values == np.inf).any():
        labels = column.labels(missing)
        if (flags := as_flags(labels)) is not None:
            return Typed(flags, is_flag=True)
        bare, units = split_units(column.text())
        n_before = int(np.isposinf(numbers.values).sum())
        numbers = numbers if units is None else column.rewritten(lambda _: bare).numbers(missing)
        is_text = np.isposinf(numbers.values)
        if declared is None and is_text.sum() >= np.count_nonzero(~np.isnan(numbers.values)) / 2:
            if not _are_words_among_measurements(labels[is_text], numbers.values):
                return Typed(labels.array)
            numbers = replace(numbers, values=np.where(is_text, np.nan, numbers.values))
            problems.warn(
                f"'{column.name}' holds measurements, and in {{count:row}} words, which were read as missing. If a "
                "word stands for a value, such as 'negative', map it with `recode`.",
                int(is_text.sum()), kind=Kind.TEXT, column=column.name,
                remedy=remedy_for(column.name, "unreadable", "missing"),
            )  # fmt: skip
        message = f"'{column.name}' has a unit or a flag after the number in {{count:row}}. The number was read."
        problems.warn(message, n_before - int(is_text.sum()), kind=Kind.TEXT, harm=Harm.NONE, column=column.name)
    if declared is None and column.has_text:
        problems.warn(
            f"'{column.name}' has leading zeros in {{count:row}}, as codes do, but it is used as a number.",
            _count_leading_zeros(column), kind=Kind.CODING, harm=Harm.HIGH, column=column.name,
            remedy=remedy_for(column.name, "type", "category"),
        )  # fmt: skip
    if numbers.extents is not None:
        warn_of_bounds(column, numbers, problems)
    return Typed(numbers.values, units)


def _are_bands(numbers: Numbers) -> bool:
    """Whether its only numbers are bounds, as in Norm, >7 and >8, or in <40, 40-60 and >60."""
    return 0 < numbers.n_censored == np.isfinite(numbers.values).sum()


def _are_words_among_measurements(texts: pd.Series, values: Floats) -> bool:
    words, distinct = texts.dropna().unique(), np.unique(values[np.isfinite(values)])
    is_measured = len(distinct) > _MOST_WORDS or (len(distinct) > 1 and bool((distinct % 1).any()))
    return is_measured and len(words) <= _MOST_WORDS and not any(letter.isdigit() for word in words for letter in word)


def _count_leading_zeros(column: RawColumn) -> int:
    return int(pc.sum(pc.match_substring_regex(column.text(), r"^\s*0\d+(\.\d+)?\s*$")).as_py() or 0)


def warn_of_bounds(column: RawColumn, numbers: Numbers, problems: Problems) -> None:
    problems.warn(
        f"In {{count:row}}, the values of '{column.name}' are bounds, such as '> 89'. The bound was read.",
        numbers.n_censored,
        kind=Kind.TEXT,
        column=column.name,
    )


def describe_unsuitable(name: str, values: pd.Series) -> str | None:
    """Why a column looks like something other than a feature, if it does."""
    known = values.dropna()
    if is_category(values):
        counts = known.value_counts()
        mostly_rare = counts[counts < SMALLEST_GROUP].sum() > len(known) / 2
        is_id = len(counts) > 10 and bool(_ID_NAME.search(name) or _are_numbered(counts.index))
        is_dates = len(counts) > 10 and all(_DATE.match(label) for label in counts.index)
        if is_id or is_dates or len(counts) > MAX_LEVELS or (mostly_rare and len(known) >= ENOUGH_TO_DESCRIBE):
            return "looks like an identifier, a date or free text"
        return None
    n_distinct = known.nunique()
    if n_distinct <= 2 or (known != known.round()).any():
        return None
    has_one_long_length = known.min() >= 10**7 and len(f"{known.min():.0f}") == len(f"{known.max():.0f}")
    if _ID_NAME.search(name) or has_one_long_length:
        return "looks like an identifier"
    span = known.max() - known.min()
    is_distinct = len(known) >= ENOUGH_TO_DESCRIBE and n_distinct >= 0.98 * len(known)
    is_serial = span < 1.5 * len(known) or (known.min() >= 10**5 and len(known) >= 500)
    return "looks like an identifier" if is_distinct and is_serial else None


def _are_numbered(labels: Collection[str]) -> bool:
    """One prefix, then a long number. Diagnosis codes have several prefixes."""
    prefixes = {_SERIAL_NUMBER.sub("", label) for label in labels}
    return len(prefixes) == 1 and prefixes != {""}
