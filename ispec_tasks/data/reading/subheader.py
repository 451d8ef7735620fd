"""A row under the header that is no patient: the columns' units, or their longer names."""

from __future__ import annotations

import re
from collections.abc import Mapping

import pyarrow as pa

from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.labels import MISSING_VALUES, as_text
from ispec_tasks.data.reading.units import standard_unit

_NUMBER = re.compile(r"[<>≤≥=\s]*[-+]?[\d.,' ]*\d")
_ROWS_TO_COMPARE = 20
_LEAST_LABELS = 3  # without a unit among them, fewer words in numbers' places could be one patient's


def has_subheader(columns: Mapping[str, pa.Array]) -> bool:
    """Whether the first row has no number where the next ones do, and units or words there instead."""
    words = []
    for array in columns.values():
        first, *rest = (own or "" for own in as_text(array.slice(0, _ROWS_TO_COMPARE)).to_pylist() or [""])
        below = [cell for cell in rest if fold(cell) not in MISSING_VALUES]
        if len(below) > 1 and all(_NUMBER.fullmatch(cell.strip()) for cell in below):
            if _NUMBER.fullmatch(first.strip()):
                return False
            words += [first.strip(" ()[]")] if fold(first) not in MISSING_VALUES else []
    return len(set(words)) >= _LEAST_LABELS or any(standard_unit(word) for word in words)
