"""A source of rows, whatever its format: named columns that can be read in batches."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import pyarrow as pa

from ispec_tasks.common import Finding, InputError, did_you_mean, limits
from ispec_tasks.data.frames import fold
from ispec_tasks.stats import Integers
from ispec_tasks.study import FileForm

_MAX_GATHERED_BYTES = 192 * 2**20  # so that memory does not grow with the file
_NUMBER_OR_DATE = re.compile(r"[-+]?\d*[.,]?\d+|\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}([ T].*)?")
_RULE = re.compile(r"[+|:]*[-=_–—─][-=_–—─+|: ]*")
_NO_HEADER = "If the file has no header, list its column names under 'header' (for the stays, 'data.header')."
_TEXT_GUARD = re.compile(r"""^'(?=\s*[=+\-@])|^="(.*)"$""")  # how spreadsheets are told that a cell is text


@dataclass(frozen=True)
class Batch:
    arrays: Mapping[str, pa.Array]
    rows: Integers  # as a person would count them in the file

    @classmethod
    def concatenate(cls, parts: Sequence[Batch]) -> Batch:
        if len(parts) == 1:
            return parts[0]
        arrays = {name: pa.concat_arrays([part.arrays[name] for part in parts]) for name in parts[0].arrays}
        return cls(arrays, np.concatenate([part.rows for part in parts]))


def gathered(batches: Iterable[Batch], min_rows: int) -> Iterator[Batch]:
    """The same rows in batches of at least `min_rows`, as far as a bound on memory allows."""
    waiting: list[Batch] = []
    n_rows = n_bytes = 0
    for batch in batches:
        waiting.append(batch)
        n_rows += len(batch.rows)
        n_bytes += sum(array.nbytes for array in batch.arrays.values())
        if n_rows >= min_rows or n_bytes >= _MAX_GATHERED_BYTES:
            whole = Batch.concatenate(waiting)
            waiting, n_rows, n_bytes = [], 0, 0
            yield whole
    if waiting:
        yield Batch.concatenate(waiting)


class Source(ABC):
    # The decimal marks that the file's first rows prove to be in use.
    decimal_marks: frozenset[str] = frozenset()
    # Whether 1.234 is a decimal number when nothing proves it either way.
    assumes_decimal_point = True
    # The rows that are empty lines, as opposed to rows whose every cell is empty.
    empty_lines: frozenset[int] = frozenset()
    # Whether what was taken for the header may be a patient's row, which no message may repeat.
    has_doubtful_header = False
    # Whether a person may have added totals under the rows.
    may_have_footers = False
    # For a column that is read as its value labels: the codes behind them.
    codes: Mapping[str, pa.Array] = MappingProxyType({})
    # For one that is read as its codes: their labels, as far as they have any.
    labels: Mapping[str, pa.Array] = MappingProxyType({})
    # What is to be said of a column, if it is used.
    findings: Mapping[str, Sequence[Finding]] = MappingProxyType({})

    def __init__(self, name: str, header: Sequence[str], form: FileForm) -> None:
        if len(header) > limits.MAX_COLUMNS:
            raise InputError(f"{name} has {len(header):,} columns; the limit is {limits.MAX_COLUMNS:,}. Export fewer.")
        self.name = name
        self.form = form
        self.header = [tidy_label(column) for column in header]
        self._by_fold: dict[str, list[str]] = {}
        for column in self.header:
            self._by_fold.setdefault(fold(column), []).append(column)

    @property
    def columns(self) -> list[str]:
        return [column for column in dict.fromkeys(self.header) if column]

    def find(self, name: str) -> str | None:
        """The file's spelling of a column, ignoring case and spaces unless that matches two."""
        alike = self._by_fold.get(fold(name), [])
        matches = [column for column in alike if column == name] or alike
        if len(matches) > 1:
            raise InputError(f"{self.name} has {len(matches)} columns called '{name}'. Rename all but one.")
        return matches[0] if matches else None

    def describe_absence(self, name: str, setting: str, known: Sequence[str] = ()) -> str:
        hint = (
            f"Check the name. {_NO_HEADER}" if self.has_doubtful_header else did_you_mean(name, known or self.columns)
        )
        return f"{self.name} has no column '{name}' (named by {setting}). {hint}"

    @abstractmethod
    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        """May be called more than once. An empty cell is null."""


class MemorySource(Source):
    def __init__(self, name: str, table: pa.Table, form: FileForm, first_row: int = 1) -> None:
        super().__init__(name, table.column_names, form)
        self._table = table
        self._first_row = first_row

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        selected = self._table.select([self.header.index(column) for column in columns])
        for start in range(0, len(selected), 500_000):
            part = selected.slice(start, 500_000)
            arrays = {name: part.column(i).combine_chunks() for i, name in enumerate(columns)}
            yield Batch(arrays, self._first_row + start + np.arange(len(part)))


def tidy_label(text: str) -> str:
    return " ".join(_TEXT_GUARD.sub(r"\1", text.replace("\ufeff", "").replace("\u200b", "").strip()).split())


def find_header(rows: Sequence[Sequence[str]], expected: Collection[str]) -> tuple[int, int]:
    """The position of the header below any title, and how many expected names it holds."""
    wanted = {fold(name) for name in expected}
    hits = [len(wanted.intersection(fold(tidy_label(cell)) for cell in row)) for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    typical = np.median([count for count in filled if count] or [0])
    wide_enough = [i for i, count in enumerate(filled) if count > typical / 2]
    best = max(wide_enough, key=lambda i: hits[i], default=0)
    return best, hits[best] if rows else 0


def starts_with_a_rule(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first row is a line under the header, as SQL clients and Markdown draw one, or dashes for no unit.

    >>> starts_with_a_rule([["----", "--"], ["-", "7"]]), starts_with_a_rule([["-", ""], ["5", "7"]])
    (True, True)

    Where other rows write a missing value as a short dash, it is a patient of whom nothing is known.

    >>> starts_with_a_rule([["-", "-"], ["-", "7"]])
    False
    """
    drawn = {cell.strip() for row in rows[:1] for cell in row} - {""}
    if not drawn or not all(map(_RULE.fullmatch, drawn)):
        return False
    return any(len(cell) > 2 for cell in drawn) or drawn.isdisjoint(cell.strip() for row in rows[1:] for cell in row)


def is_header_doubtful(
    name: str, header: Sequence[str], body: Sequence[Sequence[str]], stated: Collection[str], expected: Collection[str]
) -> bool:
    """Whether the names may be a patient's row, and so must not be quoted. Where they surely are, it raises."""
    require_header(name, header, body, stated or expected)
    return not stated and may_be_data(header, body)


def require_header(name: str, header: Sequence[str], body: Sequence[Sequence[str]], expected: Collection[str]) -> None:
    """A row of data must not be mistaken for names, even if one of its cells is an expected name, such as "died"."""
    if not any(cell.strip() for cell in header):
        raise InputError(f"{name} is empty. Check the export.")
    found = {fold(tidy_label(cell)) for cell in header} & {fold(column) for column in expected}
    if _holds_numbers(header) and found <= _recurring(header, body):
        raise InputError(
            f"{name} has no row with the expected column names, and its first row holds numbers. {_NO_HEADER}"
        )


def may_be_data(header: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    return _holds_numbers(header) or len(_recurring(header, body)) > 1


def _holds_numbers(cells: Sequence[str]) -> bool:
    return any(_NUMBER_OR_DATE.fullmatch(cell.strip()) for cell in cells)


def _recurring(header: Sequence[str], body: Sequence[Sequence[str]]) -> set[str]:
    """The names that are also values in their own column. Files that were joined repeat the whole header."""
    rows = (row for row in body if list(row) != list(header))
    return {fold(name) for row in rows for name, cell in zip(header, row, strict=False) if name and cell == name}
