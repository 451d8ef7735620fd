"""Cells as numbers: with either decimal mark, as a bound such as `<0.2`, or before a unit or a laboratory's flag."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.labels import MISSING_VALUES, as_text, distinct, matching, tidy_label
from ispec_tasks.data.reading.units import standard_unit
from ispec_tasks.stats import Floats, Integers, Mask


class Mark(IntEnum):
    """What a cell says besides its value."""

    EXACT = 0  # or missing
    UNREADABLE = -1
    AMBIGUOUS = -2
    OTHER_ORDER = -3  # a date that is possible only with day and month swapped
    UNKNOWN_ZONE = -4
    BELOW = 1
    AT_MOST = 2
    AT_LEAST = 3
    ABOVE = 4


_PLAIN = r"^[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?$"
_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 may be a thousand or a little over one
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}((?P=group)\d{3})*((?!(?P=group))(?P<mark>[.,])\d+)?")
_BOUND = re.compile(r"(?P<sign>[<>]=?)\s*(?P<after>.+)|(?P<before>.+?)\s*\+")
_SIGNS = {"<": Mark.BELOW, "<=": Mark.AT_MOST, ">=": Mark.AT_LEAST, ">": Mark.ABOVE}
_IN_ASCII = str.maketrans({"−": "-", "≤": "<=", "≥": ">="})
_WITH_SUFFIX = re.compile(r"(?P<number>[<>≤≥=\s]*[-+]?[\d.,]*\d)(?P<space>\s*)(?P<unit>|[^\d\s].*|10.*)")
_LABORATORY_FLAG = re.compile(r"(\s+(HH?|LL?|[Hh]igh|[Ll]ow)|\s*(\*+|\((HH?|LL?)\)))$")


@dataclass(frozen=True, repr=False)
class Parsed:
    """Numbers, or times in seconds, with a `Mark` for each. A value is NaN where it is missing or faulty."""

    values: Floats  # of a cell such as "> 89", the bound
    marks: np.ndarray

    @classmethod
    def of(cls, values: Floats) -> Parsed:
        """Exact numbers. An infinite one is unreadable."""
        is_infinite = np.isinf(values)
        marks = np.zeros(len(values), np.int8)
        if is_infinite.any():
            values = np.where(is_infinite, np.nan, values)
            marks[is_infinite] = Mark.UNREADABLE
        return cls(values, marks)

    @classmethod
    def spread(cls, readings: Sequence[tuple[float, Mark]], codes: Integers) -> Parsed:
        """From what each distinct cell was read as, and each cell's position among those, or -1."""
        values, marks = zip(*readings, (np.nan, Mark.EXACT), strict=True)
        return cls(np.array(values, float)[codes], np.array(marks, np.int8)[codes])

    @property
    def is_unreadable(self) -> Mask:
        return np.asarray(self.marks == Mark.UNREADABLE.value)

    @property
    def is_faulty(self) -> Mask:
        return self.marks < 0

    @property
    def n_bounds(self) -> int:
        return int(np.count_nonzero(self.marks > 0))

    def with_values(self, values: Floats) -> Parsed:
        return Parsed(values, self.marks)

    def forgiving(self) -> Parsed:
        """With the unreadable cells as plain missing values."""
        return Parsed(self.values, np.where(self.is_unreadable, np.int8(Mark.EXACT), self.marks))

    def beside(self, threshold: float) -> Floats:
        """Values to test with `> threshold`: "> 7" is above 7, and "> 5" is missing, as it may lie on either side."""
        values = np.where(self.marks == Mark.ABOVE, np.nextafter(self.values, np.inf), self.values)
        values = np.where(self.marks == Mark.BELOW, np.nextafter(values, -np.inf), values)
        may_be_more = np.isin(self.marks, (Mark.AT_LEAST, Mark.ABOVE))
        may_be_less = np.isin(self.marks, (Mark.AT_MOST, Mark.BELOW))
        is_unclear = np.where(values > threshold, may_be_less, may_be_more)
        return np.where(is_unclear, np.nan, values)


def parse_numbers(
    cells: pa.Array, missing: Collection[str], stated: str | None, in_file: frozenset[str], *, assumes_point: bool
) -> Parsed:
    """`missing` lists further words for a missing value. Codes that are numbers are the schema's business.

    The decimal mark is the `stated` one, or that which the column proves, or those that are proven `in_file`.
    Failing all three, 1.234 is a decimal number only if the file's kind `assumes_point`.
    """
    kind = cells.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return Parsed.of(_as_floats(cells))
    text, marks = as_text(cells), frozenset(stated or in_file)
    if marks == {"."} or (assumes_point and not marks):
        with contextlib.suppress(pa.ArrowInvalid):
            return Parsed.of(_as_floats(text))

    # Arrow reads the cells that can mean only one number, which leaves few distinct ones for Python.
    text = pc.utf8_trim_whitespace(text)
    is_plain = matching(text, _PLAIN) & ~matching(text, _EITHER_WAY)
    plain = text.filter(is_plain)
    codes, others = distinct(pc.if_else(is_plain, None, text))
    in_column = proven_decimal_marks(others)
    in_column |= {mark for mark in ".," if pc.match_substring(plain, mark).true_count}
    if not stated:
        marks = in_column or in_file
    elif stated not in in_column:  # the setting was perhaps meant for another file, and then settles nothing
        marks |= in_column
    words = MISSING_VALUES | set(map(fold, missing))
    parsed = Parsed.spread([_parse_cell(cell, words, marks, assumes_point) for cell in others], codes)
    exact = Parsed.of(_as_floats(pc.replace_substring(plain, ",", ".")))
    parsed.values[is_plain] = exact.values
    parsed.marks[is_plain] = exact.marks
    return parsed


def _as_floats(cells: pa.Array) -> Floats:
    floats = cells if pa.types.is_float64(cells.type) else cells.cast(pa.float64(), safe=False)
    return np.asarray(floats.to_numpy(zero_copy_only=False, writable=True))


def _parse_cell(cell: str, missing: Collection[str], marks: frozenset[str], assumes_point: bool) -> tuple[float, Mark]:
    text = unicodedata.normalize("NFKC", tidy_label(cell)).translate(_IN_ASCII).removeprefix("'")
    if fold(text) in missing:
        return math.nan, Mark.EXACT
    mark = Mark.EXACT
    if bound := _BOUND.fullmatch(text):
        text, mark = bound["after"] or bound["before"], _SIGNS[bound["sign"] or ">="]
    if re.match(_EITHER_WAY, text):
        is_assumed = assumes_point and not marks and "." in text
        if len(marks) != 1 and not is_assumed:
            return math.nan, Mark.AMBIGUOUS
        if not is_assumed and text[-4] not in marks:
            text = text.replace(text[-4], "")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["group"], "")
    if re.match(_PLAIN, text) and math.isfinite(value := float(text.replace(",", "."))):
        return value, mark
    return math.nan, Mark.UNREADABLE


def proven_decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """Those that some cell cannot be read without.

    >>> proven_decimal_marks(["1,234", "1.234.567"])
    frozenset({','})
    """
    marks = set()
    for cell in {cell.strip() for cell in cells if "." in cell or "," in cell}:
        if re.match(_EITHER_WAY, cell):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            marks.add(grouped["mark"] or {".": ",", ",": "."}[grouped["group"]])
        elif re.match(_PLAIN, cell):
            marks.add("." if "." in cell else ",")
    return frozenset(marks)


def numeric_codes(missing: Iterable[str]) -> list[float]:
    """Those of the study's words for a missing value that are numbers, such as -1."""
    codes = []
    for word in missing:
        with contextlib.suppress(ValueError):
            codes.append(float(word))
    return codes


def split_units(cells: pa.Array) -> tuple[pa.Array, pd.Categorical | None]:
    """The cells without a unit or a laboratory's flag after the number, and those units. None if no cell had either.

    >>> numbers, units = split_units(pa.array(["4.4 mmol/L", "93%", "5.9 H", "2B", "7"]))
    >>> numbers.to_pylist(), list(units.dropna())
    (['4.4', '93', '5.9', '2B', '7'], ['mmol/L', '%'])
    """
    if not pa.types.is_string(cells.type) or not matching(cells, r"\d\s*[^\d\s.,eE+-]").any():
        return cells, None
    codes, spellings = distinct(cells)
    numbers, units = zip(*map(_split_unit, spellings), strict=True)
    if list(numbers) == spellings:
        return cells, None
    return pa.array(numbers).take(pa.array(codes, mask=codes < 0)), pd.Categorical([*units, None])[codes]


def _split_unit(cell: str) -> tuple[str, str | None]:
    match = _WITH_SUFFIX.fullmatch(_LABORATORY_FLAG.sub("", cell.strip()))
    if match is None:
        return cell, None
    unit = match["unit"]
    # A single letter straight after a whole number is more often a stage or a bed, as in 2C.
    is_a_stage = len(unit) == 1 and unit.isalpha() and not match["space"] and match["number"].isdigit()
    if unit and (is_a_stage or not standard_unit(unit)):
        return cell, None
    return match["number"], unit or None
