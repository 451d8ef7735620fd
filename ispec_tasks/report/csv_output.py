"""CSV files in which text stays text: no spreadsheet will run a site's name as a formula."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that starts like a formula gets a leading apostrophe, which ispec's own readers remove."""
    guarded = table.rename(columns=_as_text)
    for name, column in guarded.items():
        if not pd.api.types.is_numeric_dtype(column):
            guarded[name] = column.map(_as_text, na_action="ignore")
    guarded.to_csv(path, index=False, lineterminator="\n")


def _as_text(value: object) -> object:
    if isinstance(value, str) and _FORMULA_START.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value
