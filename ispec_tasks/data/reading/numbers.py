"""Cells as numbers. A missing cell becomes NaN, and an unreadable one infinity, for the schema to report."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.labels import MISSING_VALUES, as_text, distinct
from ispec_tasks.data.reading.source import Source, tidy_label
from ispec_tasks.data.reading.units import standard_unit
from ispec_tasks.stats import Floats, Integers

UNREADABLE = math.inf
AMBIGUOUS = -math.inf
SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "months": 2629800.0, "years": 31557600.0}

_PLAIN = r"^[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?$"
_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 may be a thousand or a little over one
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}((?P=group)\d{3})*((?!(?P=group))(?P<mark>[.,])\d+)?")
_CENSORED = re.compile(r"(?P<sign>[<>]=?|[≤≥])\s*(?P<after>.+)|(?P<before>.+?)\s*\+")
_WITH_SUFFIX = re.compile(r"(?P<number>[<>≤≥=\s]*[-+]?[\d.,]*\d)(?P<gap>\s*)(?P<unit>|[^\d\s].*|10.*)")
_FLAG = re.compile(r"(\s+(HH?|LL?|[Hh]igh|[Ll]ow)|\s*(\*+|\((HH?|LL?)\)))$")
_DOUBLE = pa.float64()
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Numbers:
    values: Floats  # of a censored cell, such as "> 89", the bound
    extents: Floats | None = None  # the least and the most that each cell can mean, if any is censored

    @property
    def n_censored(self) -> int:
        return 0 if self.extents is None else int((self.extents[:, 0] < self.extents[:, 1]).sum())

    def __getitem__(self, rows: Integers) -> Numbers:
        """Row -1 is a missing value."""
        extents = None if self.extents is None else np.vstack([self.extents, [np.nan, np.nan]])[rows]
        return Numbers(np.append(self.values, np.nan)[rows], extents)

    @classmethod
    def concatenate(cls, parts: Sequence[Numbers]) -> Numbers:
        if len(parts) == 1:
            return parts[0]
        values = np.concatenate([part.values for part in parts])
        if all(part.extents is None for part in parts):
            return cls(values)
        return cls(
            values, np.vstack([_exactly(part.values) if part.extents is None else part.extents for part in parts])
        )

    def beside(self, threshold: float) -> Floats:
        """Values to test with `> threshold`: "> 7" is above 7, and "> 5" is missing, as it may lie on either side."""
        if self.extents is None:
            return self.values
        least, most = self.extents.T
        return np.where(least > threshold, least, np.where(most <= threshold, most, np.nan))


def _exactly(values: Floats) -> Floats:
    return np.column_stack([values, values])


def parse_numbers(array: pa.Array, source: Source, missing: Collection[str] = (), unit: str | None = None) -> Numbers:
    """`missing` lists further words for a missing value. Codes that are numbers are the schema's business.

    Durations come out in the time `unit`, or else in hours.
    """
    kind = array.type
    if pa.types.is_duration(kind):
        return Numbers(array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s") / SECONDS[unit or "hours"])
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return Numbers(_to_floats(array))
    text = as_text(array)
    marks = _decimal_marks(source)
    if marks == {"."} or (not marks and source.assumes_decimal_point):
        try:
            return Numbers(_to_floats(text))
        except pa.ArrowInvalid:
            pass

    text = pc.utf8_trim_whitespace(text)
    is_plain = pc.and_not(pc.match_substring_regex(text, _PLAIN), pc.match_substring_regex(text, _EITHER_WAY))
    plain = pc.if_else(is_plain, text, None)
    values = _to_floats(pc.replace_substring(plain, ",", "."))
    codes, cells = distinct(pc.if_else(is_plain, None, text))

    own_marks = {mark for mark in ".," if pc.any(pc.match_substring(plain, mark)).as_py()} | proven_decimal_marks(cells)
    marks = _decimal_marks(source, frozenset(own_marks))
    words = MISSING_VALUES | {fold(word) for word in missing}
    parsed = [_parse_cell(cell, marks, source.assumes_decimal_point, words) for cell in cells]
    others = np.array([*parsed, (math.nan,) * 3])
    values = np.where(codes >= 0, others[codes, 0], values)
    if not (others[:, 1] < others[:, 2]).any():
        return Numbers(values)
    return Numbers(values, np.where((codes >= 0)[:, None], others[codes, 1:], _exactly(values)))


def _decimal_marks(source: Source, in_column: frozenset[str] = frozenset()) -> frozenset[str]:
    stated = source.form.decimal
    if not stated:
        return in_column or frozenset(source.decimal_marks)
    # A setting that the column contradicts was perhaps meant for another file, and settles nothing.
    return frozenset(stated) if stated in in_column else in_column | {stated}


def proven_decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    marks = set()
    for cell in {cell.strip() for cell in cells if "." in cell or "," in cell}:
        if re.match(_EITHER_WAY, cell):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            marks.add(grouped["mark"] or _OTHER_MARK.get(grouped["group"], ""))
        elif re.match(_PLAIN, cell):
            marks.add("." if "." in cell else ",")
    return frozenset(marks - {""})


def _to_floats(array: pa.Array) -> Floats:
    values = (array if array.type == _DOUBLE else array.cast(_DOUBLE, safe=False)).to_numpy(zero_copy_only=False)
    return np.where(np.isinf(values), UNREADABLE, values)


def _parse_cell(
    cell: str, marks: frozenset[str], assumes_point: bool, missing: Collection[str]
) -> tuple[float, float, float]:
    """The value, then the least and the most that it can mean."""
    text = unicodedata.normalize("NFKC", tidy_label(cell)).replace("−", "-").removeprefix("'")
    if fold(text) in missing:
        return math.nan, math.nan, math.nan
    censored = _CENSORED.fullmatch(text)
    value = _parse_number((censored["after"] or censored["before"]) if censored else text, marks, assumes_point)
    if censored is None or not math.isfinite(value):
        return value, value, value
    sign = censored["sign"]
    far = -math.inf if sign in ("<", "<=", "≤") else math.inf
    near = math.nextafter(value, far) if sign in ("<", ">") else value
    return value, min(near, far), max(near, far)


def _parse_number(text: str, marks: frozenset[str], assumes_point: bool) -> float:
    if re.match(_EITHER_WAY, text):
        if not marks and assumes_point and "." in text:
            return float(text)
        if len(marks) != 1:
            return AMBIGUOUS
        return float(text.replace(",", ".")) if text[-4] in marks else float(text[:-4] + text[-3:])
    if re.match(_PLAIN, text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped["group"], "").replace(",", "."))
    return UNREADABLE


def split_units(cells: pa.Array) -> tuple[pa.Array, pd.Categorical | None]:
    """The cells without a unit or a laboratory's flag after the number, and those units. None if no cell had either.

    >>> numbers, units = split_units(pa.array(["4.4 mmol/L", "93%", "5.9 H", "2B", "7"]))
    >>> numbers.to_pylist(), list(units.dropna())
    (['4.4', '93', '5.9', '2B', '7'], ['mmol/L', '%'])
    """
    if not pa.types.is_string(cells.type) or not pc.any(pc.match_substring_regex(cells, r"\d\s*[^\d\s.,eE+-]")).as_py():
        return cells, None
    codes, spellings = distinct(cells)
    numbers, units = zip(*map(_split_unit, spellings), strict=True)
    if list(numbers) == spellings:
        return cells, None
    positions = pa.array(codes, mask=codes < 0)
    return pa.array(numbers, pa.string()).take(positions), pd.Categorical([*units, None])[codes]


def _split_unit(cell: str) -> tuple[str, str | None]:
    match = _WITH_SUFFIX.fullmatch(_FLAG.sub("", cell.strip()))
    if match is None:
        return cell, None
    unit = match["unit"]
    # A single letter straight after a whole number is more often a stage or a bed, as in 2C.
    is_clear = len(unit) > 1 or not unit.isalpha() or match["gap"] or not match["number"].isdigit()
    if unit and not (standard_unit(unit) and is_clear):
        return cell, None
    return match["number"], unit or None
