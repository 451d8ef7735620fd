"""A challenge's small record file, after someone has opened it in a spreadsheet or an editor and saved it again."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Sequence

from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.labels import MISSING_VALUES
from ispec_tasks.data.reading.source import tidy_label

_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([, \']\d{3})+(\.\d+)?")
_DAY_AND_CLOCK = re.compile(r"(?:1900-01-0(\d)|0?1/0?(\d)/1900) (\d+)(:\d\d)(?::00)?")  # a spreadsheet's 26:30


def as_published(content: bytes, delimiter: str, needed: Sequence[str]) -> list[bytes]:
    """The header and the lines, with the publisher's delimiter and the columns in the order of their names."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace").splitlines()
    spellings = {fold(name): name for name in needed}
    for own in dict.fromkeys(delimiter + ",;\t|"):
        rows = [[tidy_label(cell) for cell in row] for row in csv.reader(lines, delimiter=own, skipinitialspace=True)]
        top = next((i for i, row in enumerate(rows) if spellings.keys() <= set(map(fold, row))), None)
        if top is None:
            continue
        header = [spellings.get(fold(name), name) for name in rows[top]]
        order = sorted((i for i, name in enumerate(header) if name), key=header.__getitem__)
        body = [row for row in rows[top + 1 :] if any(row) and row != rows[top]]
        has_comma = own != "," and not any("." in cell for row in body for cell in row)
        # A row with too many or too few cells stays as it is, and is refused.
        tidy = [
            [_tidy(row[i], has_comma) for i in order]
            if len(row) > max(order) and not any(row[len(header) :])
            else [*row, "?"]
            for row in body
        ]
        return [delimiter.join(row).encode() for row in ([header[i] for i in order], *tidy)]
    return [b""]


def _tidy(cell: str, has_decimal_comma: bool) -> str:
    if has_decimal_comma and _DECIMAL_COMMA.fullmatch(cell):
        return cell.replace(",", ".")
    if _GROUPED.fullmatch(cell):
        return re.sub(r"[, \']", "", cell)
    if late := _DAY_AND_CLOCK.fullmatch(cell):
        return f"{24 * int(late[1] or late[2]) + int(late[3])}{late[4]}"
    return "" if fold(cell) in MISSING_VALUES and cell != "Na" else cell.replace("−", "-")
