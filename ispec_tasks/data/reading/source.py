"""Raw cells, whatever the format: a `Source` gives a `Batch` of rows at a time, and each has a `Column` by name."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Finding, InputError, did_you_mean, limits
from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.identifiers import parse_identifiers
from ispec_tasks.data.reading.labels import as_text, parse_labels, tidy_label
from ispec_tasks.data.reading.layout import NO_HEADER
from ispec_tasks.data.reading.numbers import Parsed, parse_numbers
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.times import SECONDS, Zones, order_shown_by, parse_times
from ispec_tasks.stats import Integers
from ispec_tasks.study import FileForm

# Some rows' cells, a column at a time, and the rows' numbers as a person would count them in the file.
Blocks: TypeAlias = Iterator[tuple[Sequence[pa.Array], Integers]]

ROWS_AT_ONCE = 400_000
_MAX_BATCH_BYTES = 192 * 2**20  # so that memory does not grow with the file


@dataclass(eq=False, repr=False)
class Source:
    """A file that has been opened: its columns' names, how it is written, and a way to read its rows."""

    name: str
    header: Sequence[str]
    form: FileForm
    read: Callable[[list[int]], Blocks]  # the columns at these positions. An empty cell is null
    is_handmade: bool = False  # a person may have added a row of units, or totals
    has_doubtful_header: bool = False  # it may be a patient's row, which no message may repeat
    decimal_marks: frozenset[str] = frozenset()  # those that the first rows prove to be in use
    assumes_decimal_point: bool = True  # where nothing proves what 1.234 is
    empty_lines: Callable[[], Sequence[int]] = tuple  # as opposed to rows whose every cell is empty
    value_labels: Mapping[str, tuple[pa.Array, pa.Array]] = field(default_factory=dict)  # each row's code and label
    findings: Mapping[str, Sequence[Finding]] = field(default_factory=dict)  # to be told if that column is used

    def __post_init__(self) -> None:
        if len(self.header) > limits.MAX_COLUMNS:
            raise InputError(
                f"{self.name} has {len(self.header):,} columns; the limit is {limits.MAX_COLUMNS:,}. Export fewer."
            )
        self.header = list(map(tidy_label, self.header))
        self._date_orders: dict[tuple[str, ...], str | None] = {}
        self._by_fold: dict[str, list[str]] = {}
        for column in self.header:
            self._by_fold.setdefault(fold(column), []).append(column)

    @classmethod
    def of(cls, name: str, table: pa.Table, form: FileForm, first_row: int = 1, **details: Any) -> Source:
        """For cells that are in memory already."""

        def read(positions: list[int]) -> Blocks:
            for start in range(0, len(table), ROWS_AT_ONCE):
                part = table.slice(start, ROWS_AT_ONCE)
                arrays = [part.column(i).combine_chunks() for i in positions]
                yield arrays, first_row + start + np.arange(len(part))

        return cls(name, table.column_names, form, read, **details)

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
        """The error for a column that the `setting` names and the file lacks."""
        hint = f"Check the name. {NO_HEADER}"
        if not self.has_doubtful_header:
            hint = did_you_mean(name, known or self.columns)
        return f"{self.name} has no column '{name}' (named by {setting}). {hint}"

    def batches(self, columns: Sequence[str], min_rows: int = 0) -> Iterator[Batch]:
        """All rows of these columns, in big batches of at least `min_rows`, as far as a bound on memory allows."""
        waiting: list[Batch] = []
        min_rows = max(min_rows, ROWS_AT_ONCE)
        n_rows = n_bytes = 0
        for arrays, rows in self.read([self.header.index(column) for column in columns]):
            waiting.append(Batch(dict(zip(columns, arrays, strict=True)), rows, self))
            n_rows += len(rows)
            n_bytes += sum(array.get_total_buffer_size() for array in arrays)
            if n_rows >= min_rows or n_bytes >= _MAX_BATCH_BYTES:
                whole = Batch.concatenate(waiting)
                waiting, n_rows, n_bytes = [], 0, 0
                yield whole
        if waiting:
            yield Batch.concatenate(waiting)

    def date_order(self, names: tuple[str, ...]) -> str | None:
        """Whether days or months come first, if any date in these columns shows it."""
        if names not in self._date_orders:
            columns = list(dict.fromkeys(filter(None, map(self.find, names))))
            orders = (order_shown_by(batch.arrays.values()) for batch in self.batches(columns))
            self._date_orders[names] = next(filter(None, orders), None)
        return self._date_orders[names]


@dataclass(frozen=True, repr=False)
class Batch:
    """Some rows of one source."""

    arrays: Mapping[str, pa.Array]
    rows: Integers
    source: Source

    @classmethod
    def concatenate(cls, parts: Sequence[Batch]) -> Batch:
        first = parts[0]
        if len(parts) == 1:
            return first
        arrays = {name: pa.concat_arrays([part.arrays[name] for part in parts]) for name in first.arrays}
        return cls(arrays, np.concatenate([part.rows for part in parts]), first.source)

    def take(self, positions: Integers) -> Batch:
        arrays = {name: cells.take(positions) for name, cells in self.arrays.items()}
        return Batch(arrays, self.rows[positions], self.source)

    def column(self, name: str, positions: Integers | None = None) -> Column:
        """All of a column's cells in this batch, or those at the `positions`."""
        cells, rows = self.arrays[name], self.rows
        if positions is not None:
            cells, rows = cells.take(positions), rows.take(positions)
        spellings = tuple(whole.take(rows - 1) for whole in self.source.value_labels.get(name, ()))
        return Column(name, cells, rows, (self.source,), None, spellings)


@dataclass(frozen=True, repr=False)
class Column:
    """Cells that are not yet typed. Each knows its file and row, for how it is written and for error messages."""

    name: str
    cells: pa.Array
    rows: Integers  # 0 for a cell that no row gave
    sources: tuple[Source, ...]
    origins: Integers | None = None  # each cell's position among the sources, if there are several
    spellings: tuple[pa.Array, ...] = ()  # in a statistics package's file: the cells as codes, and as labels

    def __len__(self) -> int:
        return len(self.rows)

    def __bool__(self) -> bool:
        return True  # so that one without cells is not taken for one that was not found

    @classmethod
    def concatenate(cls, parts: Sequence[Column]) -> Column:
        """One on top of the other, from any files."""
        name = parts[0].name
        if len(parts) == 1:
            return parts[0]
        sources = tuple(dict.fromkeys(source for part in parts for source in part.sources))
        origins = None
        if len(sources) > 1:
            positions = {source: position for position, source in enumerate(sources)}
            renumbered = []
            for part in parts:
                numbers = np.array([positions[source] for source in part.sources])
                renumbered.append(numbers[part._origins])
            origins = np.concatenate(renumbered)
        spellings: tuple[pa.Array, ...] = ()
        if any(part.spellings for part in parts):
            pairs = [part.spellings or (part.cells, part.cells) for part in parts]
            spellings = tuple(_stacked(name, arrays) for arrays in zip(*pairs, strict=True))
        cells = _stacked(name, [part.cells for part in parts])
        return cls(name, cells, np.concatenate([part.rows for part in parts]), sources, origins, spellings)

    def take(self, positions: Integers) -> Column:
        """Position -1 gives an empty cell."""
        chosen = pa.array(positions, mask=positions < 0)
        rows = np.where(positions < 0, 0, self.rows[positions])
        origins = None if self.origins is None else self.origins[positions]
        spellings = tuple(cells.take(chosen) for cells in self.spellings)
        return Column(self.name, self.cells.take(chosen), rows, self.sources, origins, spellings)

    def with_cells(self, cells: pa.Array) -> Column:
        return replace(self, cells=cells)

    def coded(self) -> Column:
        """With a statistics package's codes in place of their labels. A cell that was recoded stays as it is."""
        if not self.spellings or not self.has_text:
            return self
        codes, labels = self.spellings
        if self.cells.equals(labels):
            return self.with_cells(codes)
        is_a_label = pc.equal(self.cells, as_text(labels)).fill_null(False)
        return self.with_cells(pc.if_else(is_a_label, as_text(codes), self.cells))

    def spelt_as(self, levels: Collection[str]) -> Column:
        """With a statistics package's labels or its codes, whichever these levels are."""
        if not self.spellings or not levels:
            return self
        codes, labels = self.spellings
        known = pa.array(list(levels), pa.string())
        best = max(self.cells, labels, codes, key=lambda cells: pc.is_in(as_text(cells), known).true_count)
        return self.with_cells(best)

    @property
    def has_text(self) -> bool:
        return bool(pa.types.is_string(self.cells.type))

    @property
    def findings(self) -> list[Finding]:
        """What the files say of how this column was read."""
        named = [(source, source.find(self.name) or "") for source in self.sources]
        return [finding for source, name in named for finding in source.findings.get(name, ())]

    def text(self) -> pa.Array:
        return as_text(self.cells)

    def identifiers(self) -> pd.Series:
        return pd.Series(parse_identifiers(self.cells).dictionary_decode(), dtype="str", name=self.name)

    def labels(
        self, missing: Collection[str] = (), names: Mapping[str, str] | None = None, kept: Collection[str] = ()
    ) -> pd.Series:
        """A category, as `parse_labels` makes it."""
        labels = parse_labels(self.text(), missing, names, kept)
        labels.name = self.name
        return labels

    def numbers(self, missing: Collection[str] = (), unit: str | None = None) -> Parsed:
        """Durations come out in the `unit` of time, or else in hours."""
        if pa.types.is_duration(self.cells.type):
            seconds = self.cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
            return Parsed.of(seconds / SECONDS[unit or "hours"])

        def parse(cells: pa.Array, source: Source) -> Parsed:
            stated, in_file = source.form.decimal, source.decimal_marks
            return parse_numbers(cells, missing, stated, in_file, assumes_point=source.assumes_decimal_point)

        return self._parse_by_file(parse)

    def times(self, missing: Collection[str], zones: Zones, beside: Sequence[str] = ()) -> Parsed:
        """In seconds. The columns `beside` it may show whether days come first. `zones` is added to."""

        def parse(cells: pa.Array, source: Source) -> Parsed:
            find_order = partial(source.date_order, (*beside, self.name))
            return parse_times(cells, missing, zones, source.form.dates, find_order)

        return self._parse_by_file(parse)

    def report(self, positions: Integers, complaint: str, problems: Problems) -> None:
        """Record an error in the cells at these positions."""
        rows, origins = self.rows[positions], self._origins[positions]
        for origin in np.unique(origins):
            in_file = rows[(origins == origin) & (rows > 0)]
            problems.add_rows(self.sources[origin].name, self.name, in_file, complaint)

    @property
    def _origins(self) -> Integers:
        return np.broadcast_to(np.intp(0), len(self)) if self.origins is None else self.origins

    def _parse_by_file(self, parse: Callable[[pa.Array, Source], Parsed]) -> Parsed:
        """Each file has its own way to write numbers and dates."""
        if self.origins is None:
            return parse(self.cells, self.sources[0])
        whole = Parsed.of(np.zeros(len(self)))
        for origin, positions in pd.Series(self.origins).groupby(self.origins).indices.items():
            part = parse(self.cells.take(positions), self.sources[origin])
            whole.values[positions], whole.marks[positions] = part.values, part.marks
        return whole


def _stacked(name: str, arrays: Sequence[pa.Array]) -> pa.Array:
    """Cells that the files give different types become text. A file with no value has no say."""
    kinds = {cells.type for cells in arrays if cells.null_count < len(cells)}
    if len(kinds) <= 1:
        kind = next(iter(kinds), pa.string())
    elif all(map(pa.types.is_duration, kinds)):
        kind = pa.duration("ns")
    elif any(map(pa.types.is_duration, kinds)):
        raise InputError(f"'{name}' holds durations in one file and not in another. Export it as hours in all.")
    else:
        return pa.concat_arrays(list(map(_as_unambiguous_text, arrays)))
    typed = []
    for cells in arrays:
        is_empty = cells.null_count == len(cells)
        typed.append(pa.nulls(len(cells), kind) if is_empty else cells.cast(kind))
    return pa.concat_arrays(typed)


def _as_unambiguous_text(cells: pa.Array) -> pa.Array:
    """A fourth decimal keeps a number such as 1.234 from being read with a thousands mark."""
    if not pa.types.is_floating(cells.type):
        return as_text(cells)
    return pc.replace_substring_regex(as_text(cells), r"^(-?\d+\.\d{3})$", r"\10")
