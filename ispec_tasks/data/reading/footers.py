"""Rows under a table that are no patients: totals and averages."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.reading.labels import as_text

# What database clients print under a result.
ROW_COUNT = re.compile(r"\(?\d+ (rows?|records?)(\(s\))?( (affected|selected|returned))?\.?\)?", re.IGNORECASE)
_WORDS = "totals?|sums?|summe|gesamt|totale|totaal|somme|mean|average|avg|median|mittelwert|count|min|max|sd|std"
_LABEL = re.compile(rf"((grand|sub|overall) ?)?({_WORDS}):?( ?\(.*\))?|{ROW_COUNT.pattern}", re.IGNORECASE)
_MOST_ROWS = 6  # totals, means and a note; more would be data


def count_footer_rows(columns: Mapping[str, pa.Array], n_rows: int) -> int:
    n_footers = 0
    while n_footers < min(_MOST_ROWS, n_rows - 2) and _is_footer(columns, n_rows - 1 - n_footers):
        n_footers += 1
    return n_footers


def _is_footer(columns: Mapping[str, pa.Array], row: int) -> bool:
    cells = {name: as_text(array.slice(row, 1))[0].as_py() for name, array in columns.items()}
    filled = {name: cell.strip() for name, cell in cells.items() if cell and cell.strip()}
    texts = {name: cell for name, cell in filled.items() if any(map(str.isalpha, cell))}
    if len(texts) == 1:
        ((name, label),) = texts.items()
        # "Total" may also be a kind of hip replacement, which other rows would have too.
        is_alone = not pc.any(pc.equal(as_text(columns[name].slice(0, row)), cells[name])).as_py()
        return bool(_LABEL.fullmatch(label)) and is_alone and (name == next(iter(filled)) or len(filled) < len(cells))
    sums = [_is_sum(columns[name], row) for name in filled]
    return not texts and len(filled) < len(cells) and len(sums) >= 2 and all(sums)


def _is_sum(array: pa.Array, row: int) -> bool:
    try:
        values = as_text(array.slice(0, row + 1)).cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return False
    return int(np.count_nonzero(np.nan_to_num(values[:-1]))) > 1 and bool(
        np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-3)
    )
