"""Delimited text, however it was saved. Python's `csv` finds the layout in the first rows, and Arrow reads the rest."""

import contextlib
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ispec_tasks.common import Harm, InputError, amount
from ispec_tasks.data.reading.archives import open_unpacked, refusing_damage, require_within_expansion
from ispec_tasks.data.reading.labels import matching
from ispec_tasks.data.reading.layout import (
    ROW_COUNT,
    SAMPLE_ROWS,
    Rows,
    find_header,
    is_header_doubtful,
    starts_with_a_rule,
)
from ispec_tasks.data.reading.numbers import proven_decimal_marks
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Blocks, Source
from ispec_tasks.study import FileForm

_CHUNK = 2**20  # characters, which are enough for the sample of rows and fit the processor's cache
_STAND_IN = "\x1f"  # for a delimiter that is not ASCII, which Arrow cannot split at
_QUOTED_NAMES = re.compile(r'"[^"\n]+"( "[^"\n]+")+\n')  # as R writes a header by default
_AN_ID = re.compile(r"id$|^(no|nr|row|index|patient|stay)$", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class _Text:
    """What one pass over the whole file shows."""

    content: Path | bytes
    encoding: str
    sample: str
    n_lines: int
    n_quotes: int

    def empty_lines(self) -> list[int]:
        with open_unpacked(self.content) as stream, io.TextIOWrapper(stream, self.encoding) as lines:
            return [number for number, line in enumerate(lines, 1) if line == "\n"]


class _Layout(NamedTuple):
    """The first rows, split at one delimiter."""

    n_expected_names: int
    share_of_whole_rows: float
    delimiter: str
    header: list[str]
    body: list[list[str]]
    lines_to_skip: int


def open_text(
    content: Path | bytes, name: str, form: FileForm, expected: Collection[str], problems: Problems
) -> Source:
    """`expected` column names help to tell the delimiter, and the header from a title."""
    with refusing_damage(Path(name)):
        text = _decode(content, name, form.encoding, problems)
    delimiters = form.delimiter or (" " if _QUOTED_NAMES.match(text.sample) else ",;\t|")
    if delimiters in '"\r\n':
        raise InputError(f"{name} cannot be split at {delimiters!r}. Export it with commas, tabs or pipes.")
    lines = io.StringIO(text.sample).readlines()
    layouts = [_try_layout(lines, delimiter, expected, form.header) for delimiter in delimiters]
    layout = max(layouts, key=lambda layout: (layout.n_expected_names, layout.share_of_whole_rows))
    header, body = layout.header, layout.body
    if _has_row_names(header, body, text.sample):
        problems.warn(f"Each row of {name} begins with R's row name, which was passed over.", harm=Harm.NONE)
        header = ["", *header]
    is_doubtful = is_header_doubtful(name, header, body, form.header, expected)
    layout = layout._replace(header=_as_wide_as_the_rows(header, body))
    return Source(
        name,
        layout.header,
        form,
        read=lambda positions: _read(text, layout, positions, name, problems),
        is_handmade=True,
        has_doubtful_header=is_doubtful,
        decimal_marks=proven_decimal_marks(cell for row in body for cell in row[:500]),
        assumes_decimal_point=layout.delimiter != ";",
        empty_lines=text.empty_lines,
    )


def _decode(content: Path | bytes, name: str, stated: str | None, problems: Problems) -> _Text:
    with open_unpacked(content) as stream:
        start = stream.read(16)
    if start.startswith(b"SQLite format 3"):
        raise InputError(f"{name} is a SQLite database, and not a table. Export the table as CSV.")
    shown = json.detect_encoding(start)  # by a byte-order mark, or by the zeros of UTF-16 and UTF-32
    known = stated if shown == "utf-8" else shown.removesuffix("-sig")
    for encoding in [known] if known else ["utf-8", "cp1252"]:
        try:
            text = _survey(content, encoding)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"'{encoding}' is not an encoding. Use a name such as utf-8, cp1252 or cp1250.") from None
        if "\x00" in text.sample:
            line = text.sample.partition("\x00")[0].count("\n") + 1
            raise InputError(f"{name} is not text: it has a NUL character in line {line:,}. Export it again as CSV.")
        if not known and encoding != "utf-8":
            if not text.sample.encode(encoding).decode(errors="ignore").isascii():
                raise InputError(f"{name} is partly UTF-8 and partly not. Set 'encoding', or export it again as UTF-8.")
            problems.warn(f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, set 'encoding'.")
        return text
    tried = known or "UTF-8 or Windows-1252"
    raise InputError(f"{name} is not text in {tried}. Set 'encoding', or save it as UTF-8 CSV.")


def _survey(content: Path | bytes, encoding: str) -> _Text:
    sample, last = "", "\n"
    size = n_breaks = n_quotes = 0
    with open_unpacked(content) as stream, io.TextIOWrapper(stream, encoding) as lines:
        while chunk := lines.read(_CHUNK) + lines.readline(_CHUNK):
            size += len(chunk)
            require_within_expansion(content, size)
            sample, last = sample or chunk, chunk[-1]
            n_breaks += chunk.count("\n")
            n_quotes += chunk.count('"') if '"' in chunk else 0
    return _Text(content, encoding, sample.removeprefix("\ufeff"), n_breaks + (last != "\n"), n_quotes)


def _try_layout(lines: Sequence[str], delimiter: str, expected: Collection[str], stated: Sequence[str]) -> _Layout:
    reader = csv.reader(lines, delimiter=delimiter)
    rows, lines_before = [], [0]
    with contextlib.suppress(csv.Error):  # an endless cell; the rows before it are enough to judge by
        for row in islice(reader, SAMPLE_ROWS):
            rows.append(row)
            lines_before.append(reader.line_num)
    position, n_names = find_header(rows, stated or expected)
    if n_names < len(stated) or not rows:
        header, start, n_names = list(stated), 0, len(stated)
    else:
        header, start = rows[position], position + 1
        start += starts_with_a_rule(rows[start:])
    widths = [len(row) for row in (header, *rows[start:]) if any(row)]
    share = widths.count(len(header)) / len(widths) if widths and len(header) > 1 else 0.0
    return _Layout(n_names, share, delimiter, header, list(filter(any, rows[start:])), lines_before[start])


def _has_row_names(header: Sequence[str], body: Rows, sample: str) -> bool:
    """R's `write.table` gives them no cell in the header. They are distinct, and quoted or else count the rows."""
    is_header_short = set(map(len, body)) == {len(header) + 1}
    if len(body) < 2 or not is_header_short or not any(row[-1].strip() for row in body):
        return False
    names = [row[0] for row in body]
    are_quoted = sample.startswith('"') and all(f'\n"{name}"' in sample for name in names)
    count_the_rows = names == [str(number) for number in range(1, len(body) + 1)]
    are_distinct = len(set(names)) == len(names)
    return are_distinct and (are_quoted or count_the_rows) and not _AN_ID.search(header[0])


def _as_wide_as_the_rows(header: list[str], body: Rows) -> list[str]:
    """A delimiter at the end of every row, or of the header alone, makes no column."""
    if not body or any(cell.strip() for row in body for cell in row[len(header) :]):
        return header
    ((width, _),) = Counter(map(len, body)).most_common(1)
    return header if any(header[width:]) else [*header, *[""] * width][:width]


def _read(text: _Text, layout: _Layout, positions: list[int], name: str, problems: Problems) -> Blocks:
    width, last_row = len(layout.header), layout.lines_to_skip
    complaint = f"not {width} cells, as in the header. Correct or remove such rows, or set 'delimiter'."
    if set(map(len, layout.body)) == {width + 1}:
        complaint = (
            "one cell more than the header, like every row. If the first is R's row name, export with "
            "row.names = FALSE. Otherwise add the name that is missing."
        )
    skipped: list[int] = []

    def skip_ragged(row: Any) -> str:
        skipped.append(row.number)
        content = row.text.strip(f" \t\xa0\x1a{_STAND_IN}{layout.delimiter}")
        if content and not ROW_COUNT.fullmatch(content) and not starts_with_a_rule([[content]]):
            problems.add_rows(name, None, [row.number], complaint)
        return "skip"

    if text.n_lines <= last_row:
        return
    try:
        with open_unpacked(text.content) as stream:
            for block in _open_with_arrow(stream, text, layout, positions, skip_ragged):
                candidates = np.arange(last_row + 1, last_row + 1 + len(block) + len(skipped))
                rows = np.setdiff1d(candidates, skipped, assume_unique=True)[: len(block)]
                last_row = int(rows[-1]) if len(rows) else last_row
                yield block.columns, rows
    except pa.ArrowInvalid:
        message = f"{name} cannot be read past row {last_row:,}. Look there for a quote that is never closed."
        raise InputError(message) from None

    # A stray quote swallows the rows after it, and nothing else would show that.
    n_swallowed = text.n_lines - max([last_row, *skipped])
    if n_swallowed > 0 and text.n_quotes % 2:
        problems.add(f"{name} has a quote that is never closed, which hides {n_swallowed:,} lines. Remove it.")
    elif n_swallowed > 0 and _has_rows_in_a_cell(text, layout):
        problems.add(f"{name} has whole rows inside a quoted cell, as when two stray quotes pair up. Remove them.")
    elif n_swallowed > 0:
        problems.warn(f"{name} has {amount(n_swallowed, 'line break')} inside quoted cells.", harm=Harm.NONE)


def _open_with_arrow(stream: Any, text: _Text, layout: _Layout, positions: Sequence[int], on_ragged: Any) -> Any:
    encoding, delimiter = text.encoding, layout.delimiter
    if not delimiter.isascii():
        stream = io.BytesIO(stream.read().decode(encoding).replace(delimiter, _STAND_IN).encode())
        encoding, delimiter = "utf-8", _STAND_IN
    has_long_rows = len(text.sample) > 200 * text.sample.count("\n")
    reading = pa.csv.ReadOptions(
        use_threads=False,  # row numbers are known only without threads
        block_size=16 * _CHUNK if has_long_rows else _CHUNK,  # no row may be longer
        skip_rows=layout.lines_to_skip,
        column_names=list(map(str, range(len(layout.header)))),
        encoding=encoding,
    )
    parsing = pa.csv.ParseOptions(
        delimiter=delimiter,
        newlines_in_values=text.n_quotes > 0,
        ignore_empty_lines=False,
        invalid_row_handler=on_ragged,
    )
    types = dict.fromkeys(map(str, positions), pa.string())
    converting = pa.csv.ConvertOptions(
        column_types=types, include_columns=list(map(str, positions)), null_values=[""], strings_can_be_null=True
    )
    return pa.csv.open_csv(stream, reading, parsing, converting)


def _has_rows_in_a_cell(text: _Text, layout: _Layout) -> bool:
    """Between two stray quotes in one column, each line break comes with exactly a row's delimiters."""
    width, delimiter = len(layout.header), layout.delimiter if layout.delimiter.isascii() else _STAND_IN
    with open_unpacked(text.content) as stream:
        for block in _open_with_arrow(stream, text, layout, range(width), lambda _: "skip"):
            for cells in block.columns:
                broken = cells.filter(matching(cells, "\n")).to_pylist()
                if any(cell.count(delimiter) == (width - 1) * cell.count("\n") > 2 for cell in broken):
                    return True
    return False
