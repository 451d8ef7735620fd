"""Check a caller's DataFrame once.

After `tidy_frame`, every column has a unique text name and holds finite floats or a pandas category of
text labels, with NaN for a missing value. The site is always a category.
"""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, limits, listed, require_known
from ispec_tasks.stats import Floats, Integers

# A column without pandas' wrapping, which on a single row costs more than all the work that is done on it.
Values: TypeAlias = Floats | pd.Categorical


def is_category(column: pd.Series | Values) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def values_by_name(frame: pd.DataFrame) -> dict[str, Values]:
    return {str(name): column.values for name, column in frame.items()}


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """As `assign`, which is slow on a wide frame and then warns of it."""
    return pd.DataFrame({**dict(frame.items()), **columns}, index=frame.index, copy=False) if columns else frame


def label_of(value: object) -> str:
    """The label of a category: 1, 1.0 and "1" are the same one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def fold(text: str) -> str:
    """What is left of a name or label once letter case and stray spaces are ignored."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def category_of(codes: Integers, labels: Sequence[str | None]) -> pd.Categorical:
    """The column in which code i means labels[i]. Equal labels merge, and -1 or None is missing."""
    distinct = tuple(sorted({label for label in labels if label is not None}))
    positions = {label: position for position, label in enumerate(distinct)}
    recoded = np.array([*(-1 if label is None else positions[label] for label in labels), -1])[codes]
    kind = _category_type(distinct) if len(distinct) <= limits.MAX_LEVELS else _category_type.__wrapped__(distinct)
    return pd.Categorical.from_codes(recoded, dtype=kind, validate=False)


@lru_cache(maxsize=1_024)  # a served model meets the same few again and again, and each takes long to make
def _category_type(labels: tuple[str, ...]) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(labels, dtype="str"))


def as_category(column: pd.Series) -> pd.Series:
    """With text labels, in order."""
    if is_category(column) and _is_tidy(column.array):
        return column
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise TypeError(f"Column '{column.name}': each argument must be a string or a number.") from None
    category = category_of(codes, list(map(label_of, values)))
    return pd.Series(category, column.index, name=column.name, copy=False)


def _is_tidy(column: pd.Categorical) -> bool:
    """Its labels are text, in order, and all in use."""
    labels = column.categories.tolist()
    is_text = column.categories.dtype == "str" and not column.ordered and labels == sorted(labels)
    return is_text and bool(np.bincount(column.codes + np.intp(1), minlength=len(labels) + 1)[1:].all())


def match_labels(column: pd.Series, known: Iterable[str]) -> pd.Series:
    """Respell each label of a category as the known one that differs only in case or spaces.

    pandas reads 01 as 1, so those match too, unless either side has that number in two spellings.
    """
    exact = set(known)
    if exact.issuperset(column.array.categories.tolist()):
        return column
    by_fold = {fold(label): label for label in sorted(exact)}
    given = column.array.categories.tolist()
    as_known = same_numbers(given, exact)
    labels = [label if label in exact else by_fold.get(fold(label), as_known.get(label, label)) for label in given]
    category = category_of(column.cat.codes.to_numpy(), labels)
    return pd.Series(category, column.index, name=column.name, copy=False)


def same_numbers(given: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """For each given label, the known one that is the same number, as 01 is 1."""
    here, there = labels_by_number(given), labels_by_number(known)
    return {here[number]: there[number] for number in here.keys() & there.keys()}


def labels_by_number(labels: Iterable[str]) -> dict[float, str]:
    """The labels that are a number, and are its only spelling."""
    spellings: dict[float, list[str]] = {}
    for label in filter(re.compile(r"\d{1,15}(\.\d+)?").fullmatch, labels):
        spellings.setdefault(float(label), []).append(label)
    return {number: alike[0] for number, alike in spellings.items() if len(alike) == 1}


def are_tidy_numbers(values: Values) -> bool:
    is_numbers = isinstance(values, np.ndarray) and values.dtype == np.float64
    return is_numbers and values.flags.contiguous and not np.isinf(values).any()


def as_numbers(column: pd.Series) -> pd.Series:
    """As finite floats, or NaN."""
    if are_tidy_numbers(column.values):
        return column
    try:
        values = column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"Column '{column.name}' must hold numbers, but holds text. Convert it first.") from None
    if np.isinf(values).any():
        raise InputError(f"Column '{column.name}' holds infinite values. Replace them with NaN.")
    return pd.Series(np.ascontiguousarray(values), column.index, name=column.name, copy=False)


def tidy_frame(frame: pd.DataFrame, site: str | None) -> pd.DataFrame:
    """Numbers and flags become floats; text and pandas categories become categories."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")
    frame = frame.reset_index(drop=True)
    if not all(type(name) is str for name in frame.columns.tolist()):
        frame = frame.rename(columns=str)
    require_whole(frame, site)
    if site is not None or not all(map(are_tidy_numbers, values_by_name(frame).values())):
        frame = pd.DataFrame({name: _tidy_column(frame[name], name == site) for name in frame}, copy=False)
    require_within_limits(frame, site)
    return frame


def require_whole(frame: pd.DataFrame, site: str | None) -> None:
    """It has rows, each column has a name of its own, and each row has a site."""
    if frame.columns.has_duplicates:
        raise InputError(f"Columns {listed(frame.columns[frame.columns.duplicated()])} appear twice. Rename them.")
    if len(frame) < 2 or frame.columns.empty:
        raise InputError(
            f"The table has {len(frame)} sample(s) of {frame.shape[1]} column(s). It needs two rows and a column."
        )
    if site is not None:
        require_known([site], frame.columns, where="site", what="column")
        if frame[site].isna().any():
            raise InputError(f"{frame[site].isna().sum():,} rows have no '{site}'. Fill it in or drop those rows.")


def _tidy_column(column: pd.Series, is_site: bool) -> pd.Series:
    if is_site or is_category(column):
        return as_category(column)
    if column.dtype.kind in "mMc":
        raise InputError(f"Column '{column.name}' holds {column.dtype} values. Turn it into a number, or drop it.")
    if column.dtype == object and all(isinstance(value, numbers.Real | np.bool_) for value in column.dropna()):
        return as_numbers(column)
    return as_numbers(column) if pd.api.types.is_numeric_dtype(column) else as_category(column)


def require_within_limits(frame: pd.DataFrame, site: str | None) -> None:
    """Refuse too many variables, levels or sites."""
    if frame.shape[1] > limits.MAX_VARIABLES + 2:
        raise InputError(
            f"There are {frame.shape[1]:,} variables; the limit is {limits.MAX_VARIABLES}. List fewer features."
        )
    width = 0
    for name, kind in frame.dtypes.items():
        levels = len(kind.categories) if isinstance(kind, pd.CategoricalDtype) else 1
        if name == site and levels > limits.MAX_SITES:
            raise InputError(
                f"'{name}' has {levels:,} sites; the limit is {limits.MAX_SITES:,}. Use a coarser site, such as region."
            )
        if name != site and levels > limits.MAX_LEVELS:
            raise InputError(
                f"Column '{name}' has {levels:,} categories; the limit is {limits.MAX_LEVELS}. Group them, "
                "or leave the column out if it is an identifier or free text."
            )
        width += 0 if name == site else levels
    if width > limits.MAX_ENCODED_COLUMNS:
        raise InputError(
            f"The categories expand to {width:,} columns; the limit is {limits.MAX_ENCODED_COLUMNS:,}. "
            "Group their levels."
        )


def hash_rows(frame: pd.DataFrame) -> np.ndarray:
    """Every gap is given one bit pattern, and zero one sign."""
    filled = {name: frame[name].fillna(np.inf) + 0.0 for name in frame if not is_category(frame[name])}
    return np.asarray(pd.util.hash_pandas_object(with_columns(frame, filled), index=False))


def in_single_precision(frame: pd.DataFrame) -> pd.DataFrame:
    """Such numbers survive being written to a file and read again."""
    return frame.astype({name: np.float32 for name in frame if not is_category(frame[name])})
