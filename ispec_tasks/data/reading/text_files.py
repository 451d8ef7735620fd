"""Delimited text, however it was saved: any usual encoding and delimiter, with a title or blank rows."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ispec_tasks.common import Harm, InputError, amount
from ispec_tasks.data.reading.archives import expansion_limit, open_unpacked, refusing_damage, require_within_expansion
from ispec_tasks.data.reading.footers import ROW_COUNT
from ispec_tasks.data.reading.numbers import proven_decimal_marks
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Batch, Source, find_header, is_header_doubtful, starts_with_a_rule
from ispec_tasks.study import FileForm

_BLOCK_BYTES = 16 * 2**20  # no row is longer, and memory stays small
_SAMPLE_BYTES = 2**20  # enough for the sample of rows
_SAMPLE_ROWS = 200  # past any title, with rows enough to show the delimiter
_DELIMITERS = ",;\t|"
_STAND_IN = "\x1f"  # for a delimiter that is not ASCII, which Arrow cannot split at
_EMPTY_LINE = re.compile(r"\n[\r\n]")
_QUOTED_NAMES = re.compile(r'"[^"\n]+"( "[^"\n]+")+\r?\n')  # as R writes a header by default
_AN_ID = re.compile(r"id$|^(no|nr|row|index|patient|stay)$", re.IGNORECASE)
_HEADER_IS_SHORT = (
    "one cell more than the header, like every row. If the first is R's row name, export with row.names = FALSE. "
    "Otherwise add the name that is missing."
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class _Survey:
    """What one pass over the whole file shows."""

    sample: str
    n_lines: int
    n_quotes: int
    empty_lines: frozenset[int]


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    rows: list[list[str]]  # the first ones, from the header on
    lines_to_skip: int
    hits: int
    agreement: float


class TextSource(Source):
    may_have_footers = True

    def __init__(self, path: Path, name: str, form: FileForm, expected: Collection[str], problems: Problems) -> None:
        self._path, self._problems = path, problems
        with refusing_damage(path):
            self._encoding, self._survey = _decode(path, name, form.encoding, problems)
        delimiters = form.delimiter or (" " if _QUOTED_NAMES.match(self._survey.sample) else _DELIMITERS)
        if delimiters in '"\r\n':
            raise InputError(f"{name} cannot be split at {delimiters!r}. Export it with commas, tabs or pipes.")
        layouts = [_try_layout(self._survey.sample, delimiter, expected, form.header) for delimiter in delimiters]
        self._layout = max(layouts, key=lambda layout: (layout.hits, layout.agreement))
        header, *body = self._layout.rows or [[]]
        if _has_row_names(header, body, self._survey.sample):
            problems.warn(f"Each row of {name} begins with R's row name, which was passed over.", harm=Harm.NONE)
            header = ["", *header]
        self.has_doubtful_header = is_header_doubtful(name, header, body, form.header or (), expected)
        # A delimiter at the end of every row, or of the header alone, makes no column.
        self._width = (
            Counter(len(row) for row in body if any(row)).most_common(1)[0][0] if any(map(any, body)) else len(header)
        )
        if any(header[self._width :]) or any(cell.strip() for row in body for cell in row[len(header) :]):
            self._width = len(header)
        self._is_header_short = {len(row) for row in body if any(row)} == {self._width + 1}
        super().__init__(name, [*header, *[""] * self._width][: self._width], form)
        self.decimal_marks = proven_decimal_marks(cell for row in body for cell in row[:500])
        self.empty_lines = self._survey.empty_lines
        self.assumes_decimal_point = self._layout.delimiter != ";"

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        skipped: list[int] = []

        def skip_ragged(row: Any) -> str:
            skipped.append(row.number)
            text = row.text.strip(f" \t\xa0\x1a{_STAND_IN}{self._layout.delimiter}")
            if text and not ROW_COUNT.fullmatch(text) and not starts_with_a_rule([[text]]):
                complaint = f"not {self._width} cells, as in the header. Mend or remove such rows, or set 'delimiter'."
                if self._is_header_short:
                    complaint = _HEADER_IS_SHORT
                self._problems.add_rows(self.name, None, [row.number], complaint)
            return "skip"

        positions = [str(self.header.index(column)) for column in columns]
        last_row = self._layout.lines_to_skip
        if self._survey.n_lines <= last_row:
            return
        try:
            with open_unpacked(self._path) as stream:
                for block in self._open_reader(stream, positions, skip_ragged):
                    candidates = np.arange(last_row + 1, last_row + 1 + len(block) + len(skipped))
                    rows = candidates[~np.isin(candidates, skipped)][: len(block)]
                    last_row = int(rows[-1]) if len(rows) else last_row
                    yield Batch(dict(zip(columns, block.columns, strict=True)), rows)
        except pa.ArrowInvalid:
            raise InputError(
                f"{self.name} cannot be read past row {last_row:,}. Look there for a quote that is never closed."
            ) from None
        self._check_line_count(max([last_row, *skipped]))

    def _open_reader(self, stream: Any, positions: list[str], skip_ragged: Any) -> Any:
        encoding, delimiter = self._encoding, self._layout.delimiter
        if not delimiter.isascii():
            stream = io.BytesIO(stream.read().decode(encoding).replace(delimiter, _STAND_IN).encode())
            encoding, delimiter = "utf-8", _STAND_IN
        reading = pa.csv.ReadOptions(
            use_threads=False,  # row numbers are known only without threads
            block_size=_BLOCK_BYTES,
            skip_rows=self._layout.lines_to_skip,
            column_names=[str(i) for i in range(self._width)],
            encoding=encoding,
        )
        parsing = pa.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=self._survey.n_quotes > 0,
            ignore_empty_lines=False,
            invalid_row_handler=skip_ragged,
        )
        as_text = pa.csv.ConvertOptions(
            column_types=dict.fromkeys(positions, pa.string()),
            include_columns=positions,
            null_values=[""],
            strings_can_be_null=True,
        )
        return pa.csv.open_csv(stream, reading, parsing, as_text)

    def _check_line_count(self, n_rows: int) -> None:
        """A stray quote swallows the rows after it, and nothing else would show that."""
        swallowed = self._survey.n_lines - n_rows
        if swallowed > 0 and self._survey.n_quotes % 2:
            self._problems.add(
                f"{self.name} has a quote that is never closed, which hides {swallowed:,} lines. Remove it."
            )
        elif swallowed > 0 and self._has_rows_in_a_cell:
            self._problems.add(
                f"{self.name} has whole rows inside a quoted cell, as when two stray quotes pair up. Remove them."
            )
        elif swallowed > 0:
            message = f"{self.name} has {amount(swallowed, 'line break')} inside quoted cells."
            self._problems.warn(message, harm=Harm.NONE)

    @cached_property
    def _has_rows_in_a_cell(self) -> bool:
        """Between two stray quotes in one column, each line break comes with exactly a row's delimiters."""
        delimiter = self._layout.delimiter if self._layout.delimiter.isascii() else _STAND_IN
        with open_unpacked(self._path) as stream:
            for block in self._open_reader(stream, [str(i) for i in range(self._width)], lambda _: "skip"):
                for cells in block.columns:
                    broken = cells.filter(pc.match_substring(cells, "\n")).to_pylist()
                    if any(cell.count(delimiter) == (self._width - 1) * cell.count("\n") > 2 for cell in broken):
                        return True
        return False


def _has_row_names(header: Sequence[str], body: Sequence[Sequence[str]], sample: str) -> bool:
    """R's `write.table` gives them no cell in the header. They are distinct, and quoted or else count the rows."""
    rows = [row for row in body if any(row)]
    if len(rows) < 2 or {len(row) for row in rows} != {len(header) + 1} or not any(row[-1].strip() for row in rows):
        return False
    names = [row[0] for row in rows]
    are_quoted = sample.startswith('"') and all(f'\n"{name}"' in sample for name in names)
    count_the_rows = names == [str(number) for number in range(1, len(rows) + 1)]
    return len(set(names)) == len(names) and (are_quoted or count_the_rows) and not _AN_ID.search(header[0])


def _decode(path: Path, name: str, stated: str | None, problems: Problems) -> tuple[str, _Survey]:
    with open_unpacked(path) as stream:
        start = stream.read(4096)
    if start.startswith(b"SQLite format 3"):
        raise InputError(f"{name} is a SQLite database, and not a table. Export the table as CSV.")
    marked = next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    known = marked or stated
    for encoding in [known] if known else ["utf-8", "cp1252"]:
        try:
            survey = _survey(path, encoding)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"'{encoding}' is not an encoding. Use a name such as utf-8, cp1252 or cp1250.") from None
        if "\x00" in survey.sample:
            if survey.sample.count("\x00") > len(survey.sample) / 100:
                break
            line = survey.sample[: survey.sample.index("\x00")].count("\n") + 1
            raise InputError(f"{name} has a NUL character in line {line:,}. Remove it, or export the file again.")
        if not known and encoding != "utf-8":
            if not survey.sample.encode(encoding).decode("utf-8", errors="ignore").isascii():
                raise InputError(f"{name} is partly UTF-8 and partly not. Set 'encoding', or export it again as UTF-8.")
            problems.warn(f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, set 'encoding'.")
        return encoding, survey
    raise InputError(
        f"{name} is not text in {known or 'UTF-8 or Windows-1252'}. Set 'encoding', or save it as UTF-8 CSV."
    )


def _survey(path: Path, encoding: str) -> _Survey:
    decoder = codecs.getincrementaldecoder(encoding)()
    sample, last, limit = "", "\n", expansion_limit(path)
    unfinished = ""  # the end of a line that runs on into the next chunk
    empty_lines: list[int] = []
    size = n_feeds = n_returns = n_quotes = 0
    with open_unpacked(path) as stream:
        while chunk := stream.read(_SAMPLE_BYTES):
            size += len(chunk)
            require_within_expansion(path, size, limit)
            text = decoder.decode(chunk)
            empty_lines += _find_empty_lines(unfinished + text, first_line=n_feeds + 1)
            sample, last = sample or text, text[-1:] or last
            unfinished = (unfinished + text).rpartition("\n")[2][-2:]
            n_feeds += text.count("\n")
            n_returns += 0 if n_feeds else text.count("\r")
            n_quotes += text.count('"') if '"' in text else 0
    decoder.decode(b"", final=True)
    if size > _SAMPLE_BYTES:
        sample = sample[: max(sample.rfind("\n"), sample.rfind("\r")) + 1] or sample
    return _Survey(
        sample.removeprefix("\ufeff"), (n_feeds or n_returns) + (last not in "\r\n"), n_quotes, frozenset(empty_lines)
    )


def _find_empty_lines(text: str, first_line: int) -> list[int]:
    if not text.startswith(("\n", "\r\n")) and not _EMPTY_LINE.search(text):
        return []
    return [first_line + i for i, line in enumerate(text.split("\n")[:-1]) if line in ("", "\r")]


def _try_layout(sample: str, delimiter: str, expected: Collection[str], stated_header: Sequence[str]) -> _Layout:
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter)
    rows, last_lines = [], []
    try:
        for row in islice(reader, _SAMPLE_ROWS):
            rows.append(row)
            last_lines.append(reader.line_num)
    except csv.Error:
        pass  # an endless cell; the rows before it are enough to judge by
    position, hits = find_header(rows, stated_header or expected)
    if stated_header and hits < len(stated_header):
        rows, lines_to_skip, hits = [list(stated_header), *rows], 0, len(stated_header)
    else:
        rows, lines_to_skip = rows[position:], last_lines[position] if rows else 0
        if starts_with_a_rule(rows[1:]):
            rows, lines_to_skip = [rows[0], *rows[2:]], last_lines[position + 1]
    widths = [len(row) for row in rows if any(row)]
    agreement = widths.count(widths[0]) / len(widths) if widths and widths[0] > 1 else 0.0
    return _Layout(delimiter, rows, lines_to_skip, hits, agreement)
