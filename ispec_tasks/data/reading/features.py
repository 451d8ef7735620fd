"""Decide what a feature's column holds, when the study file does not say."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, MAX_LEVELS, SMALLEST_GROUP, Harm, Kind, remedy_for
from ispec_tasks.data.frames import Values, is_category
from ispec_tasks.data.reading.labels import MISSING_VALUES, as_flags, matching
from ispec_tasks.data.reading.numbers import Parsed, split_units
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Column
from ispec_tasks.stats import Floats

_ID_NAME = re.compile(
    r"(^|[\W_])(id|ids|pid|mrn|uid|uuid|ssn|identifier|unnamed)($|[\W_\d])"
    r"|(patient|person|subject|stay|record|encounter|case|admission|account|chart|nhs)[\W_]?(id|no|nr|num|number|key)$"
    r"|^(index|row|patient|person|subject|surname|((first|last|full|patient)[\W_]?)?name)$",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}\b")
_MOST_WORDS = 8  # with more, or with fewer whole numbers than this, a column is a set of levels


@dataclass(frozen=True, repr=False)
class Typed:
    """A feature's values, which are yet to be converted and validated if they are numbers."""

    values: Values
    parsed: Parsed | None = None  # None for a category
    units: pd.Categorical | None = None  # that stood after the numbers
    is_flag: bool = False  # written as yes and no


def read_feature(
    column: Column, declared: str | None, missing: Collection[str], problems: Problems, levels: Collection[str] = ()
) -> Typed:
    """Numbers if the cells are mostly numbers (the rest are then faults), a flag for yes and no, else a category."""
    if declared == "category":
        return Typed(column.labels(missing, kept=levels).array)
    if declared and not levels:  # a number has levels if it was trained as a flag
        column = column.coded()
    name, numbers, units = column.name, column.numbers(missing), None
    if declared is None and 0 < numbers.n_bounds == np.isfinite(numbers.values).sum():
        return Typed(column.labels(missing).array)  # bands, as in <40, 40-60 and >60

    if n_with_text := numbers.is_unreadable.sum():
        labels = column.labels([*missing, *MISSING_VALUES] if levels else missing)  # a flag has no level 'unknown'
        if (flags := as_flags(labels)) is not None:
            return Typed(flags, Parsed.of(flags), is_flag=True)
        bare, units = split_units(column.text())
        if units is not None:
            numbers = column.with_cells(bare).numbers(missing)
        is_word = numbers.is_unreadable
        n_filled = np.count_nonzero(np.isfinite(numbers.values) | numbers.is_faulty)
        if declared is None and is_word.sum() >= n_filled / 2:
            if not _are_words_among_measurements(labels[is_word], numbers.values):
                return Typed(labels.array)
            numbers = numbers.forgiving()
            message = (
                f"'{name}' holds measurements, and in {{count:row}} words, which were read as missing. If a word "
                "stands for a value, such as 'negative', map it with `recode`."
            )
            remedy = remedy_for(name, "unreadable", "missing")
            problems.warn(message, is_word.sum(), kind=Kind.TEXT, column=name, remedy=remedy)
        message = f"'{name}' has a unit or a flag after the number in {{count:row}}. The number was read."
        problems.warn(message, n_with_text - is_word.sum(), kind=Kind.TEXT, harm=Harm.NONE, column=name)

    if declared is None and column.has_text:
        n_padded = matching(column.cells, r"^\s*0\d+(\.\d+)?\s*$").sum()
        message = f"'{name}' has leading zeros in {{count:row}}, as codes do, but it is used as a number."
        remedy = remedy_for(name, "type", "category")
        problems.warn(message, n_padded, kind=Kind.CODING, harm=Harm.HIGH, column=name, remedy=remedy)
    warn_of_bounds(name, numbers, problems)
    return Typed(numbers.values, numbers, units)


def _are_words_among_measurements(texts: pd.Series, values: Floats) -> bool:
    words, numbers = texts.dropna().unique(), np.unique(values[np.isfinite(values)])
    is_measured = len(numbers) > _MOST_WORDS or (len(numbers) > 1 and bool((numbers % 1).any()))
    return is_measured and len(words) <= _MOST_WORDS and not any(map(str.isdigit, "".join(words)))


def warn_of_bounds(name: str, numbers: Parsed, problems: Problems) -> None:
    message = f"In {{count:row}}, the values of '{name}' are bounds, such as '> 89'. The bound was read."
    problems.warn(message, numbers.n_bounds, kind=Kind.TEXT, column=name)


def describe_unsuitable(name: str, values: pd.Series) -> str | None:
    """Why a column looks like something other than a feature, if it does."""
    if is_category(values):
        is_unsuitable = _are_no_levels(name, values.dropna())
        return "looks like an identifier, a date or free text" if is_unsuitable else None
    return "looks like an identifier" if _are_ids(name, values.dropna()) else None


def _are_no_levels(name: str, labels: pd.Series) -> bool:
    counts = labels.value_counts()
    are_mostly_rare = counts[counts < SMALLEST_GROUP].sum() > len(labels) / 2
    if len(counts) > MAX_LEVELS or (are_mostly_rare and len(labels) >= ENOUGH_TO_DESCRIBE):
        return True
    # Ids have one prefix before a long number. Diagnosis codes have several.
    prefixes = {re.sub(r"\d{4,}$", "", label) for label in counts.index}
    are_numbered = len(prefixes) == 1 and prefixes != {""}
    are_dates = all(map(_DATE.match, counts.index))
    return len(counts) > 10 and bool(_ID_NAME.search(name) or are_numbered or are_dates)


def _are_ids(name: str, numbers: pd.Series) -> bool:
    n_distinct, least, most = numbers.nunique(), numbers.min(), numbers.max()
    if n_distinct <= 2 or (numbers != numbers.round()).any():
        return False
    have_one_long_length = least >= 10**7 and len(f"{least:.0f}") == len(f"{most:.0f}")
    are_distinct = len(numbers) >= ENOUGH_TO_DESCRIBE and n_distinct >= 0.98 * len(numbers)
    are_serial = most - least < 1.5 * len(numbers) or (least >= 10**5 and len(numbers) >= 500)
    return bool(_ID_NAME.search(name) or have_one_long_length or (are_distinct and are_serial))
