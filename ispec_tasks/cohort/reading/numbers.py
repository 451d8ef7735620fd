"""Cells as numbers. A missing cell becomes NaN, and an unreadable one infinity, for the schema to report."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.cohort.frames import fold
from ispec_tasks.cohort.reading.labels import MISSING_LABELS, as_text, distinct
from ispec_tasks.cohort.reading.source import Source, tidy_label
from ispec_tasks.common.regression import Floats

__all__ = ["AMBIGUOUS", "UNREADABLE", "Numbers", "parse_numbers", "proven_decimal_marks"]

UNREADABLE = math.inf
AMBIGUOUS = -math.inf

_MISSING_NUMBERS = MISSING_LABELS | {"none", "unknown", "unk", "nil", "nd", "n.d.", "not done", "not recorded"}
_PLAIN = r"^[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?$"
_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 may be a thousand or a little over one
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}((?P=group)\d{3})*((?!(?P=group))(?P<mark>[.,])\d+)?")
_CENSORED = re.compile(r"(?:[<>]=?|[≤≥])\s*(.+)|(.+?)\s*\+")
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Numbers:
    values: Floats
    n_censored: int = 0


def parse_numbers(array: pa.Array, source: Source, missing: Collection[str] = ()) -> Numbers:
    """`missing` lists further words for a missing value. Codes that are numbers are the schema's business."""
    kind = array.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return Numbers(_to_floats(array))
    text = as_text(array)
    marks = frozenset(source.form.decimal or source.decimal_marks)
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
    marks = frozenset(source.form.decimal or own_marks or marks)
    words = _MISSING_NUMBERS | {fold(word) for word in missing}
    parsed = [_parse_cell(cell, marks, source.assumes_decimal_point, words) for cell in cells]
    others = np.array([value for value, _ in parsed] + [math.nan])[codes]
    n_censored = np.array([is_censored for _, is_censored in parsed] + [False])[codes].sum()
    return Numbers(np.where(codes >= 0, others, values), int(n_censored))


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
    values = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isinf(values), UNREADABLE, values)


def _parse_cell(cell: str, marks: frozenset[str], assumes_point: bool, missing: Collection[str]) -> tuple[float, bool]:
    """The value, and whether it was censored, as in "> 89"."""
    text = unicodedata.normalize("NFKC", tidy_label(cell)).replace("−", "-").removeprefix("'")
    if fold(text) in missing:
        return math.nan, False
    if censored := _CENSORED.fullmatch(text):
        value = _parse_number(censored[1] or censored[2], marks, assumes_point)
        return value, math.isfinite(value)
    return _parse_number(text, marks, assumes_point), False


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
