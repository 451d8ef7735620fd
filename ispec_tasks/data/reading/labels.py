"""Cells as labels, flags and identifiers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.frames import category_of, fold
from ispec_tasks.data.reading.source import tidy_label
from ispec_tasks.stats import Floats, Integers

_MARKS = frozenset({
    "", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "#null!", "\\n", "missing",
    "?", ".", "-", "--", "–", "—", "#value!", "#div/0!",
    *(f".{letter}" for letter in "_abcdefghijklmnopqrstuvwxyz"),  # SAS's and Stata's kinds of missing
})  # fmt: skip
_NOT_KNOWN = frozenset({
    "unknown", "unk", "not done", "not recorded", "not measured", "not available", "not applicable", "not tested",
    "not performed", "not evaluated", "not assessed", "not reported", "not known", "no data", "pending", "n/d",
})  # fmt: skip
# Brackets say that a program wrote it in place of a value, as in TCGA's [Not Available] and R's (Missing).
_IN_BRACKETS = frozenset(
    f"{left}{words}{right}"
    for words in _NOT_KNOWN | {"na", "n/a", "null", "missing", "blank", "empty", "discrepancy"}
    for left, right in ("[]", "()", "<>")
)
MAY_MEAN_ZERO = frozenset({"none", "nil", "-", "--", "–", "—", "nd", "n.d."})  # no dose, or nothing detected
# A bare "None" or "unknown" is not here: they are often real levels of a category.
MISSING_LABELS = _MARKS | _IN_BRACKETS
# In a column of numbers or times, these too can only mean that there is none.
MISSING_VALUES = MISSING_LABELS | _NOT_KNOWN | MAY_MEAN_ZERO | {"#ref!", "#num!", "#name?"}
_POWER = re.compile(r"^(\d)(?:\.(\d+))?([eE])\+(\d\d?)$")
_FLAGS = {"1": 1.0, "true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "0": 0.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}


def as_text(array: pa.Array) -> pa.Array:
    if pa.types.is_floating(array.type):
        array = pc.if_else(pc.is_nan(array), None, array)
        if pc.all(pc.equal(array, pc.floor(array))).as_py():
            array = array.cast(pa.int64(), safe=False)  # or a long id would come out as 1.2e+10
    return array.cast(pa.string())


def distinct(text: pa.Array) -> tuple[Integers, list[str]]:
    """Each cell's position among the distinct cells, -1 for null. Parsing those alone keeps big files quick."""
    encoded = text.dictionary_encode()
    return encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary.to_pylist()


def label_key(label: str) -> str:
    """Equal for spellings of one label: " Medical" and "medical", or "1.0" and "1"."""
    return fold(_without_zero_decimals(tidy_label(label)))


def _without_zero_decimals(label: str) -> str:
    whole, mark, decimals = label.replace(",", ".").partition(".")
    return whole if mark and whole.lstrip("-").isdigit() and set(decimals) == {"0"} else label


def parse_labels(
    text: pa.Array, missing: Collection[str] = (), names: Mapping[str, str] | None = None, kept: Collection[str] = ()
) -> pd.Series:
    """A category. Of the spellings of one label, the most common stands for all.

    `names` renames labels, and those in `kept` stay as they are.
    """
    codes, cells = distinct(text)
    counts = np.bincount(codes[codes >= 0], minlength=len(cells)).tolist()
    spellings: Counter[str] = Counter()
    for cell, count in zip(cells, counts, strict=True):
        spellings[_without_zero_decimals(tidy_label(cell))] += count
    chosen: dict[str, str | None] = {}
    for spelling in sorted(spellings, key=lambda label: (-spellings[label], label)):
        chosen.setdefault(fold(spelling), spelling)
    is_signed = any(key.startswith("+") for key in chosen)  # then "-" is a test result
    chosen |= dict.fromkeys({*MISSING_LABELS - ({"-", "--"} if is_signed else set()), *map(label_key, missing)})
    chosen |= {label_key(code): name for code, name in (names or {}).items()}
    labels = [cell if cell in kept and cell not in missing else chosen[label_key(cell)] for cell in cells]
    return pd.Series(category_of(codes, labels), copy=False)


def flag_of(label: str) -> float | None:
    """1 for a way of saying yes, and 0 for no."""
    return _FLAGS.get(label_key(label))


def as_flags(labels: pd.Series) -> Floats | None:
    """1 and 0, if every label is a way of saying yes or no."""
    keys = [fold(label) for label in labels.cat.categories]
    if {"y", "n"} & set(keys) and {"t", "f"} & set(keys):  # beside Y and N, a T stands for something else
        return None
    flags = list(map(flag_of, keys))
    return None if None in flags else np.array([*flags, np.nan], dtype=float)[labels.cat.codes.to_numpy()]


def parse_identifiers(array: pa.Array) -> pa.DictionaryArray:
    """Text, with leading zeros and letter case kept: 007 and 7 are different stays."""
    encoded = as_text(array).dictionary_encode()
    cells = pc.utf8_trim_whitespace(encoded.dictionary)
    cells = pc.replace_substring_regex(cells, r"""^(?:="(.*)"|'(.+)|(\d+)\.0+)$""", r"\1\2\3")
    if pc.any(pc.match_substring_regex(cells, _POWER.pattern)).as_py():
        cells = pa.array([_written_out(cell) for cell in cells.to_pylist()], pa.string())
    is_missing = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING_LABELS)))
    return pa.DictionaryArray.from_arrays(encoded.indices, pc.if_else(is_missing, None, cells))


def _written_out(cell: str) -> str:
    """R writes the id 100000 as 1e+05. A spreadsheet's 4.51237E+11 has lost digits, and stays as it is."""
    power = _POWER.fullmatch(cell)
    if power is None:
        return cell
    digits, length = power[1] + (power[2] or ""), int(power[4]) + 1
    is_exact = len(digits) == length or (power[3] == "e" and len(digits) < min(length - 3, 6) and length <= 15)
    return digits.ljust(length, "0") if is_exact else cell
