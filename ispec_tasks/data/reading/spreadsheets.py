"""A workbook's table, with merged cells and durations as the sheet shows them."""

from __future__ import annotations

import datetime
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from ispec_tasks.common import Finding, Harm, InputError, listed, require_known
from ispec_tasks.data.frames import fold, label_of
from ispec_tasks.data.reading.archives import expansion_limit, refusing_damage, require_within_expansion
from ispec_tasks.data.reading.open_document import Merge, merges_by_sheet
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import (
    MemorySource,
    Source,
    find_header,
    is_header_doubtful,
    starts_with_a_rule,
    tidy_label,
)
from ispec_tasks.study import FileForm

_HEADER_SEARCH_ROWS = 200  # no title is longer


def read_spreadsheet(path: Path, name: str, form: FileForm, expected: Collection[str], problems: Problems) -> Source:
    from python_calamine import CalamineError, CalamineWorkbook

    with refusing_damage(path):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                require_within_expansion(
                    path, sum(member.file_size for member in archive.infolist()), expansion_limit(path)
                )
    try:
        book = CalamineWorkbook.from_path(path)
        require_known([form.sheet] if form.sheet else [], book.sheet_names, where=f"'sheet' for {name}", what="sheet")
        titles = [form.sheet] if form.sheet else book.sheet_names
        opened = {title: book.get_sheet_by_name(title) for title in titles}
        sheets = {title: sheet.to_python(skip_empty_area=False) for title, sheet in opened.items()}
    except CalamineError:
        raise InputError(f"{name} is damaged or protected by a password. Save it again, without one.") from None

    if path.suffix.lower() == ".ods":
        ranges = merges_by_sheet(path)
    else:
        ranges = {title: sheet.merged_cell_ranges or [] for title, sheet in opened.items()}
    merges = {title: _with_a_value(ranges[title], sheets[title]) for title in sheets}
    n_filled = {title: _fill_down(sheets[title], merges[title]) for title in sheets}
    tops = {
        title: [[str(cell) for cell in row] for row in rows[:_HEADER_SEARCH_ROWS]]
        for title, rows in sheets.items()
        if rows
    }
    headers = {title: find_header(rows, form.header or expected) for title, rows in tops.items()}
    best = [title for title, (_, hits) in headers.items() if hits == max(hits for _, hits in headers.values())]
    if len(best) != 1:
        raise InputError(
            f"{name} has {len(best)} sheets that could be the table: {listed(best)}. Name one under 'sheet'."
        )
    header, position = _header_of(sheets[best[0]], headers[best[0]][0], merges[best[0]])
    message = f"In {name}, {{count:cell}} merged with one above got its value."
    problems.warn(message, n_filled[best[0]], harm=Harm.NONE)
    if form.header and not {fold(column) for column in form.header} <= {fold(cell) for cell in header}:
        header, position = list(form.header), -1
    position += starts_with_a_rule(tops[best[0]][position + 1 :])
    first_rows = tops[best[0]][position + 1 :]
    is_doubtful = is_header_doubtful(name, header, first_rows, form.header or (), expected)
    body = sheets[best[0]][position + 1 :]
    if body and len(body[0]) != len(header):
        raise InputError(f"{name} has {len(body[0])} columns, but 'header' lists {len(header)}. Make them match.")
    arrays = [_as_array([row[i] for row in body]) for i in range(len(header))]
    source = MemorySource(name, pa.table(arrays, names=header), form, first_row=position + 2)
    source.may_have_footers = True
    source.has_doubtful_header = is_doubtful
    source.findings = {
        tidy_label(column): [Finding(f"'{column}' holds durations, which were read in hours.", harm=Harm.NONE)]
        for column, array in zip(header, arrays, strict=True)
        if pa.types.is_duration(array.type)
    }
    return source


def _with_a_value(merges: Sequence[Merge], rows: list[list[Any]]) -> list[Merge]:
    """An empty one may lie beyond the cells that were read."""
    inside = (((top, left), end) for (top, left), end in merges if top < len(rows) and left < len(rows[top]))
    return [((top, left), end) for (top, left), end in inside if rows[top][left] != ""]


def _fill_down(rows: list[list[Any]], merges: Sequence[Merge]) -> int:
    """Only the first of merged cells holds their value. Returns how many got it."""
    n_filled = 0
    for (top, left), (bottom, _) in merges:
        for row in rows[top + 1 : bottom + 1]:
            row[left], n_filled = rows[top][left], n_filled + 1
    return n_filled


def _header_of(rows: Sequence[Sequence[Any]], position: int, merges: Sequence[Merge]) -> tuple[list[str], int]:
    """The names, and the header's last row. Under a heading that spans columns, a further row names each."""

    def texts(row: int) -> list[str]:
        return [_cell_text(cell) or "" for cell in rows[row]]

    spans = [(top, bottom, left, right) for (top, left), (bottom, right) in merges]
    last = max([position, *(bottom for top, bottom, _, _ in spans if top <= position <= bottom)])
    if any(bottom == last and left < right for _, bottom, left, right in spans) and last + 1 < len(rows):
        last += all(isinstance(cell, str) for cell in rows[last + 1])
    headings = texts(last - 1) if last else [""] * len(rows[0])
    for top, bottom, left, right in spans:
        if top <= last - 1 <= bottom:
            headings[left : right + 1] = [headings[left]] * len(headings[left : right + 1])
    names = [own or (heading if last > position else "") for own, heading in zip(texts(last), headings, strict=True)]
    is_shared = [bool(own and heading) and names.count(own) > 1 for own, heading in zip(names, headings, strict=True)]
    if not any(
        left < right and bottom == last - 1 and right - left + 1 < len(names) for _, bottom, left, right in spans
    ):
        return names, last
    return [
        f"{heading} {own}" if shared else own for own, heading, shared in zip(names, headings, is_shared, strict=True)
    ], last


def _as_array(cells: Sequence[Any]) -> pa.Array:
    filled = [cell for cell in cells if cell != ""]
    is_duration = any(isinstance(cell, datetime.timedelta) for cell in filled)
    if is_duration and all(isinstance(cell, datetime.timedelta | datetime.time) for cell in filled):
        return pa.array(list(map(_as_duration, cells)), pa.duration("us"))
    return pa.array(list(map(_cell_text, cells)), pa.string())


def _as_duration(cell: Any) -> datetime.timedelta | None:
    if isinstance(cell, datetime.time):
        return datetime.timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second)
    return None if cell == "" else cell


def _cell_text(cell: object) -> str | None:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    text = label_of(cell)
    # A fourth decimal keeps a number such as 1.234 from being read with a thousands mark.
    return f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text or None
