"""A workbook's table, with merged cells and durations as the sheet shows them. calamine reads the cells."""

import datetime
import re
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from ispec_tasks.common import Finding, Harm, InputError, listed, require_known
from ispec_tasks.data.frames import fold, label_of
from ispec_tasks.data.reading.archives import refusing_damage, require_within_expansion
from ispec_tasks.data.reading.labels import tidy_label
from ispec_tasks.data.reading.layout import SAMPLE_ROWS, find_header, is_header_doubtful, starts_with_a_rule
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Source
from ispec_tasks.study import FileForm

_MERGED_DOWNWARDS = re.compile(rb'number-rows-spanned="(?!1")')  # in OpenDocument, of which calamine tells no merges


class _Merge(NamedTuple):
    top: int
    left: int
    bottom: int
    right: int


def open_workbook(path: Path, name: str, form: FileForm, expected: Collection[str], problems: Problems) -> Source:
    """The table is on the stated sheet, or else on the one with the most `expected` column names."""
    sheets = _read_sheets(path, name, form.sheet)
    found = {}
    for title, (rows, _) in sheets.items():
        if rows:
            found[title] = find_header(_sample(rows), form.header or expected)
    most_names = max((n_names for _, n_names in found.values()), default=0)
    best = [title for title, (_, n_names) in found.items() if n_names == most_names]
    if len(best) != 1:
        raise InputError(
            f"{name} has {len(best)} sheets that could be the table: {listed(best)}. Name one under 'sheet'."
        )
    rows, merges = sheets[best[0]]
    position, _ = found[best[0]]
    n_filled = sum(len(rows[merge.top + 1 : merge.bottom + 1]) for merge in merges)
    problems.warn(f"In {name}, {{count:cell}} merged with one above got its value.", n_filled, harm=Harm.NONE)

    header, start = _header_of(rows, position, merges)
    if not set(map(fold, form.header)) <= set(map(fold, header)):
        header, start = list(form.header), 0
    start += starts_with_a_rule(_sample(rows[start:]))
    body = rows[start:]
    is_doubtful = is_header_doubtful(name, header, _sample(body), form.header, expected)
    if body and len(body[0]) != len(header):
        raise InputError(f"{name} has {len(body[0])} columns, but 'header' lists {len(header)}. Make them match.")
    table = pa.table([_as_array([row[i] for row in body]) for i in range(len(header))], names=header)
    findings = {}
    for field in table.schema:
        if pa.types.is_duration(field.type):
            cause = f"'{field.name}' holds durations, which were read in hours."
            findings[tidy_label(field.name)] = [Finding(cause, harm=Harm.NONE)]
    details = {"has_doubtful_header": is_doubtful, "findings": findings}
    return Source.of(name, table, form, start + 1, is_handmade=True, **details)


def _read_sheets(path: Path, name: str, stated: str | None) -> dict[str, tuple[list[list[Any]], list[_Merge]]]:
    """Each sheet's rows, with merged cells filled downwards, and the merges that hold a value."""
    from python_calamine import CalamineError, CalamineWorkbook

    if zipfile.is_zipfile(path):
        with refusing_damage(path), zipfile.ZipFile(path) as archive:
            require_within_expansion(path, sum(member.file_size for member in archive.infolist()))
            if "content.xml" in archive.namelist() and _MERGED_DOWNWARDS.search(archive.read("content.xml")):
                raise InputError(f"{name} has cells that are merged across rows. Save it as .xlsx first.")
    try:
        book = CalamineWorkbook.from_path(path)
        titles = [stated] if stated else book.sheet_names
        require_known(titles, book.sheet_names, where=f"'sheet' for {name}", what="sheet")
        opened = list(map(book.get_sheet_by_name, titles))
    except CalamineError:
        raise InputError(f"{name} is damaged or protected by a password. Save it again, without one.") from None
    sheets = {}
    for sheet in opened:
        rows = sheet.to_python(skip_empty_area=False)
        merges = []
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
            if top < len(rows) and left < len(rows[top]) and rows[top][left] != "":
                merges.append(_Merge(top, left, bottom, right))
                for row in rows[top + 1 : bottom + 1]:
                    row[left] = rows[top][left]
        sheets[sheet.name] = rows, merges
    return sheets


def _header_of(rows: Sequence[Sequence[Any]], position: int, merges: Sequence[_Merge]) -> tuple[list[str], int]:
    """The names, and the first row below them. Under a heading that spans columns, a further row names each."""
    last = max([position, *(merge.bottom for merge in merges if merge.top <= position <= merge.bottom)])
    spans = [merge for merge in merges if merge.left < merge.right]
    if any(span.bottom == last for span in spans) and last + 1 < len(rows):
        last += all(isinstance(cell, str) for cell in rows[last + 1])
    names = list(map(_cell_text, rows[last]))
    headings = list(map(_cell_text, rows[last - 1])) if last else [""] * len(names)
    for span in spans:
        if span.top < last <= span.bottom + 1:
            for i in range(span.left, min(span.right + 1, len(names))):
                headings[i] = headings[span.left]
    if last > position:
        names = [name or heading for name, heading in zip(names, headings, strict=True)]
    # A name that stands under two headings takes its own in front. One heading across all columns is a title.
    if any(span.bottom == last - 1 and span.right - span.left + 1 < len(names) for span in spans):
        shared = {name for name in names if name and names.count(name) > 1}
        names = [f"{top} {name}".strip() if name in shared else name for name, top in zip(names, headings, strict=True)]
    return names, last + 1


def _sample(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [list(map(str, row)) for row in rows[:SAMPLE_ROWS]]


def _as_array(cells: Sequence[Any]) -> pa.Array:
    kinds = {type(cell) for cell in cells if cell != ""}
    if kinds - {datetime.time} == {datetime.timedelta}:
        return pa.array(list(map(_as_duration, cells)), pa.duration("us"))
    return pa.array([_cell_text(cell) or None for cell in cells], pa.string())


def _as_duration(cell: Any) -> datetime.timedelta | None:
    if isinstance(cell, datetime.time):
        return datetime.timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second)
    return None if cell == "" else cell


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    text = label_of(cell)
    # A fourth decimal keeps a number such as 1.234 from being read with a thousands mark.
    return f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
