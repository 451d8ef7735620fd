"""Find the table in a file that was made for people: its header below a title, and the rows that are no patients."""

import math
import re
from collections.abc import Collection, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import InputError
from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.labels import MISSING_VALUES, tidy_label
from ispec_tasks.data.reading.units import standard_unit

Rows: TypeAlias = Sequence[Sequence[str]]

SAMPLE_ROWS = 200  # past any title, with rows enough to show the delimiter
NO_HEADER = "If the file has no header, list its column names under 'header' (for the stays, 'data.header')."
# What database clients print under a result.
ROW_COUNT = re.compile(r"\(?\d+ (rows?|records?)(\(s\))?( (affected|selected|returned))?\.?\)?", re.IGNORECASE)

_NUMBER_OR_DATE = re.compile(r"[-+]?\d*[.,]?\d+|\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}([ T].*)?")
_NUMBER = re.compile(r"[<>≤≥=\s]*[-+]?[\d.,' ]*\d")
_RULE = re.compile(r"[+|:]*[-=_–—─][-=_–—─+|: ]*")
_TOTALS = "totals?|sums?|summe|gesamt|totale|totaal|somme|mean|average|avg|median|mittelwert|count|min|max|sd|std"
_FOOTER = re.compile(rf"((grand|sub|overall) ?)?({_TOTALS}):?( ?\(.*\))?|{ROW_COUNT.pattern}", re.IGNORECASE)
_MOST_FOOTERS = 6  # totals, means and a note; more would be data
_ROWS_TO_COMPARE = 20
_FEWEST_LABELS = 3  # without a unit among them, fewer words in numbers' places could be one patient's


def find_header(rows: Rows, expected: Collection[str]) -> tuple[int, int]:
    """The position of the header below any title, and how many expected names it holds."""
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    typical = np.median([width for width in widths if width] or [0])
    wanted = set(map(fold, expected))
    hits = {i: len(wanted & _names_in(row)) for i, row in enumerate(rows) if widths[i] > typical / 2}
    return max(hits.items(), key=lambda found: found[1], default=(0, 0))


def _names_in(row: Sequence[str]) -> set[str]:
    return {fold(tidy_label(cell)) for cell in row}


def is_header_doubtful(
    name: str, header: Sequence[str], body: Rows, stated: Collection[str], expected: Collection[str]
) -> bool:
    """Whether the names may be a patient's row, and so must not be quoted. Where they surely are, it raises."""
    if not any(cell.strip() for cell in header):
        raise InputError(f"{name} is empty. Check the export.")
    # A patient's row may hold an expected name, such as "died", but then so do the rows below it.
    pairs = (pair for row in body if list(row) != list(header) for pair in zip(header, row, strict=False))
    recurring = {fold(cell) for above, cell in pairs if cell and cell == above}
    has_numbers = any(_NUMBER_OR_DATE.fullmatch(cell.strip()) for cell in header)
    if has_numbers and _names_in(header) & set(map(fold, stated or expected)) <= recurring:
        raise InputError(
            f"{name} has no row with the expected column names, and its first row holds numbers. {NO_HEADER}"
        )
    return not stated and (has_numbers or len(recurring) > 1)


def starts_with_a_rule(rows: Rows) -> bool:
    """Whether the first row is a line under the header, as SQL clients and Markdown draw one, or dashes for no unit.

    Where other rows write a missing value as a short dash, it is a patient of whom nothing is known.

    >>> starts_with_a_rule([["----", "--"], ["-", "7"]]), starts_with_a_rule([["-", "-"], ["-", "7"]])
    (True, False)
    """
    drawn = {cell.strip() for row in rows[:1] for cell in row} - {""}
    if not drawn or not all(map(_RULE.fullmatch, drawn)):
        return False
    below = {cell.strip() for row in rows[1:] for cell in row}
    return max(map(len, drawn)) > 2 or drawn.isdisjoint(below)


def has_subheader(columns: Sequence[pa.Array]) -> bool:
    """Whether the first row has no number where the next ones do, and units or longer names there instead."""
    words = set()
    for text in columns:
        first, *rest = [(cell or "").strip() for cell in text[:_ROWS_TO_COMPARE].to_pylist()] or [""]
        below = [cell for cell in rest if fold(cell) not in MISSING_VALUES]
        if len(below) > 1 and all(map(_NUMBER.fullmatch, below)):
            if _NUMBER.fullmatch(first):
                return False
            if fold(first) not in MISSING_VALUES:
                words.add(first.strip(" ()[]"))
    return len(words) >= _FEWEST_LABELS or any(map(standard_unit, words))


def count_footers(columns: Sequence[pa.Array], n_rows: int) -> int:
    """How many of the last rows are totals or averages."""
    count = 0
    while count < min(_MOST_FOOTERS, n_rows - 2) and _is_footer(columns, n_rows - 1 - count):
        count += 1
    return count


def _is_footer(columns: Sequence[pa.Array], row: int) -> bool:
    cells = [text[row].as_py() or "" for text in columns]
    filled = [i for i, cell in enumerate(cells) if cell.strip()]
    worded = [i for i in filled if any(map(str.isalpha, cells[i]))]
    has_blanks = len(filled) < len(cells)
    if not worded:
        sums = (_ends_with_its_sum(columns[i][: row + 1]) for i in filled)
        return has_blanks and len(filled) >= 2 and all(sums)
    label = worded[0]
    if len(worded) > 1 or not _FOOTER.fullmatch(cells[label].strip()):
        return False
    # "Total" may also be a kind of hip replacement, which other rows would have too.
    is_alone = not pc.equal(columns[label][:row], cells[label]).true_count
    return is_alone and (has_blanks or label == filled[0])


def _ends_with_its_sum(text: pa.Array) -> bool:
    try:
        values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return False
    terms = np.nan_to_num(values[:-1])
    total = sum(terms.tolist())  # NumPy would warn of an overflow
    return bool(np.count_nonzero(terms) > 1) and math.isclose(total, values[-1], rel_tol=1e-3)
