"""Cells as labels and flags, and the many spellings of a missing value."""

import re
import string
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Finding, Harm, Kind, amount, listed
from ispec_tasks.data.frames import category_of, fold, same_numbers
from ispec_tasks.stats import Floats, Integers, Mask


def _words(*lines: str) -> frozenset[str]:
    return frozenset(word for line in lines for word in line.split(", "))


_SYMBOLS = _words(
    "na, n/a, n.a., #n/a, #na, <na>, nan, nat, null, #null!, \\n, missing",
    "?, ., -, --, –, —, #value!, #div/0!",
)
_OF_SAS_AND_STATA = {f".{letter}" for letter in f"_{string.ascii_lowercase}"}
_NOT_KNOWN = _words(
    "unknown, unk, not known, no data, pending, n/d, not done, not recorded, not measured, not available",
    "not applicable, not tested, not performed, not evaluated, not assessed, not reported",
)
# Brackets say that a program wrote it in place of a value, as in TCGA's [Not Available] and R's (Missing).
_IN_BRACKETS = {
    f"{left}{words}{right}"
    for words in _NOT_KNOWN | _words("na, n/a, null, missing, blank, empty, discrepancy")
    for left, right in ("[]", "()", "<>")
}
MAY_MEAN_ZERO = _words("none, nil, -, --, –, —, nd, n.d.")  # no dose, or nothing detected
# A bare "None" or "unknown" is not here: they are often real levels of a category.
MISSING_LABELS = _SYMBOLS | _OF_SAS_AND_STATA | _IN_BRACKETS | {""}
# In a column of numbers or times, these too can only mean that there is none.
MISSING_VALUES = MISSING_LABELS | _NOT_KNOWN | MAY_MEAN_ZERO | {"#ref!", "#num!", "#name?"}

_FLAGS = dict.fromkeys(_words("1, true, t, yes, y"), 1.0) | dict.fromkeys(_words("0, false, f, no, n"), 0.0)
_TEXT_GUARD = re.compile(r"""^'(?=\s*[=+\-@])|^="(.*)"$""")  # how spreadsheets are told that a cell is text
_WHOLE_NUMBER = re.compile(r"^(-*\d+)[.,]0+$")


def as_text(cells: pa.Array) -> pa.Array:
    """Whole numbers are written without decimals, or a long id would come out as 1.2e+10."""
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
        if pc.all(pc.equal(cells, pc.floor(cells))).as_py():
            cells = cells.cast(pa.int64(), safe=False)
    return cells.cast(pa.string())


def distinct(text: pa.Array) -> tuple[Integers, list[str]]:
    """Each cell's position among the distinct cells, -1 for null. Parsing those alone keeps big files quick."""
    encoded = text.dictionary_encode()
    return encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary.to_pylist()


def matching(text: pa.Array, pattern: str) -> Mask:
    """Whether each cell matches a regular expression. A null does not."""
    return np.array(pc.match_substring_regex(text, pattern).fill_null(False))


def tidy_label(text: str) -> str:
    """Without stray spaces, invisible characters and a spreadsheet's guard."""
    visible = text.replace("\ufeff", "").replace("\u200b", "").strip()
    return " ".join(_TEXT_GUARD.sub(r"\1", visible).split())


def label_key(label: str) -> str:
    """Equal for spellings of one label: " Medical" and "medical", or "1.0" and "1"."""
    return fold(_spelling(label))


def _spelling(label: str) -> str:
    return _WHOLE_NUMBER.sub(r"\1", tidy_label(label))


def parse_labels(
    text: pa.Array, missing: Collection[str] = (), names: Mapping[str, str] | None = None, kept: Collection[str] = ()
) -> pd.Series:
    """A category. Of the spellings of one label, the most common stands for all.

    `names` renames labels, and those in `kept` stay as they are.
    """
    codes, cells = distinct(text)
    spellings: Counter[str] = Counter()
    for cell, count in zip(cells, np.bincount(codes[codes >= 0]).tolist(), strict=True):
        spellings[_spelling(cell)] += count
    chosen: dict[str, str | None] = {}
    for spelling in sorted(spellings, key=lambda label: (-spellings[label], label)):
        chosen.setdefault(fold(spelling), spelling)
    is_signed = any(key.startswith("+") for key in chosen)  # then "-" is a test result
    chosen |= dict.fromkeys(MISSING_LABELS - {"-", "--"} if is_signed else MISSING_LABELS)
    chosen |= dict.fromkeys(map(label_key, missing))
    renamed = {label_key(code): name for code, name in (names or {}).items()}
    chosen |= {label: renamed[code] for label, code in same_numbers(chosen, renamed).items()} | renamed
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
    if None in flags:
        return None
    return np.asarray(np.array([*flags, np.nan], dtype=float).take(labels.cat.codes))


def are_empty(cells: pa.Array, words: Collection[str] = MISSING_VALUES) -> Mask:
    """Whether each cell is blank, or one of the words for a missing value."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(as_text(cells))).fill_null("")
    return np.asarray(pc.is_in(text, pa.array(sorted(words))))


class MissingSpellings:
    """Counts the cells that held a word and were read as missing. The words are from our list, and no patient's."""

    def __init__(self, noun: str = "cell") -> None:
        self._noun = noun
        self._found: dict[str, tuple[str, Counter[str]]] = {}  # a word's first spelling, and its count by column

    def count(self, column: str, cells: pa.Array, is_missing: Mask, stated: Collection[str]) -> None:
        """What the study has `stated` to be missing is no news."""
        if is_missing.sum() <= cells.null_count or cells.type != pa.string():
            return
        words = MISSING_VALUES - {"", *map(label_key, stated)}
        for found in cells.filter(is_missing).drop_null().value_counts().to_pylist():
            spelling = found["values"].strip()
            if fold(spelling) in words:
                _, counts = self._found.setdefault(fold(spelling), (spelling, Counter()))
                counts[column] += found["counts"]

    def findings(self, site: str | None = None) -> Iterator[Finding]:
        """One for each word. `site` is the site's column, which has a remedy of its own."""
        for word, (spelling, counts) in self._found.items():
            columns = [name for name, _ in counts.most_common()]
            remedy = "map it with the column's 'recode'" if self._noun == "cell" else "export it as a number"
            if site in columns:
                remedy += ", or for the site under site.names"
            cause = (
                f"'{spelling}' was read as missing in {amount(counts.total(), self._noun)} of "
                f"{listed(columns, most=4)}. To keep it as a value, {remedy}."
            )
            harm = Harm.MEDIUM if word in MAY_MEAN_ZERO or site in columns else Harm.NONE
            yield Finding(cause, Kind.READING, harm, column=columns[0], count=counts.total())
