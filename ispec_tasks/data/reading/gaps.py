"""Cells that hold something and were read as missing values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Finding, Harm, Kind, amount, listed
from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.labels import MAY_MEAN_ZERO, MISSING_VALUES, as_text, label_key
from ispec_tasks.stats import Mask

_WAYS = {
    "cell": "To keep it as a value, map it with the column's 'recode'",
    "reading": "To keep it, export it as a number",
}


class SpeltGaps:
    """Counts them by spelling, over all columns. The spellings are from our own list, and no patient's."""

    def __init__(self, noun: str = "cell") -> None:
        self._noun = noun
        self._counts: dict[str, Counter[str]] = {}
        self._spellings: dict[str, str] = {}

    def count(self, column: str, cells: pa.Array, is_gap: Mask, stated: Collection[str]) -> None:
        """What the study has `stated` to be missing is no news."""
        if is_gap.sum() <= cells.null_count or cells.type not in (pa.string(), pa.large_string()):
            return
        for found in cells.filter(pa.array(is_gap)).drop_null().value_counts().to_pylist():
            key = fold(found["values"])
            if key and key in MISSING_VALUES and key not in map(label_key, stated):
                self._spellings.setdefault(key, found["values"].strip())
                self._counts.setdefault(key, Counter())[column] += found["counts"]

    def findings(self, site: str | None = None) -> Iterator[Finding]:
        for key, by_column in self._counts.items():
            columns = [name for name, _ in by_column.most_common()]
            way = f"{_WAYS[self._noun]}{', or for the site under site.names' if site in columns else ''}."
            yield Finding(
                f"'{self._spellings[key]}' was read as a gap in {amount(by_column.total(), self._noun)} of "
                f"{listed(columns, most=4)}. {way}",
                Kind.READING, Harm.MEDIUM if key in MAY_MEAN_ZERO or site in columns else Harm.NONE,
                column=columns[0], count=by_column.total(),
            )  # fmt: skip


def are_empty(cells: pa.Array) -> Mask:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(as_text(cells))).fill_null("")
    return np.asarray(pc.is_in(text, pa.array(sorted(MISSING_VALUES))))
