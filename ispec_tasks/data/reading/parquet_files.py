"""Parquet files, alone or as the folder of a data set, whose subfolders may be named `hospital=North`."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ispec_tasks.common import InputError, cache_folder
from ispec_tasks.data.reading.archives import expansion_limit, refusing_damage, require_within_expansion
from ispec_tasks.data.reading.arrays import plain
from ispec_tasks.data.reading.snapshots import SETTING_KEY
from ispec_tasks.data.reading.source import Batch, Source
from ispec_tasks.study import FileForm

_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(path: Path) -> bool:
    with refusing_damage(path), path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def parquet_files_in(folder: Path) -> list[Path]:
    """As Arrow and Spark find them: Hive's have no suffix, and what starts with `_` or `.` is no data."""
    root = folder / "data" if (folder / "data").is_dir() else folder  # as in MEDS
    files = [path for path in sorted(root.rglob("*")) if path.is_file()]
    shown = [path for path in files if not any(map(_is_hidden, path.relative_to(root).parts))]
    found = [path for path in shown if path.suffix == ".parquet" or is_parquet(path)]
    if not found:
        raise InputError(f"'{folder}' is a folder with no Parquet file in it. Name a file, or a pattern such as *.csv.")
    return found


def _is_hidden(name: str) -> bool:
    return name.startswith(("_", ".")) and "=" not in name


def partition_of(path: Path, folder: Path) -> dict[str, str | None]:
    """The columns that the folders above a file give it, up to the study's `folder`."""
    above = [parent.name for parent in path.parents if not folder.is_relative_to(parent)]
    pairs = [name.split("=", 1) for name in takewhile(lambda name: "=" in name, above)]
    return {unquote(key): None if value in ("", _MISSING_PARTITION) else unquote(value) for key, value in pairs[::-1]}


class ParquetSource(Source):
    def __init__(self, path: Path, folder: Path, name: str, form: FileForm) -> None:
        self._path = path
        try:
            with pa.parquet.ParquetFile(path) as file:
                schema = file.schema_arrow
                self._intervals = {column.path for column in file.schema if column.converted_type == "INTERVAL"}
                groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        except (pa.ArrowException, OSError):
            raise InputError(f"{name} is not a whole Parquet file. Copy or export it again.") from None
        # A run of equal values takes no room even before compression, so rows count too.
        size = sum(max(group.total_byte_size, 8 * group.num_rows) for group in groups)
        require_within_expansion(path, size, expansion_limit(path))
        if path.is_relative_to(cache_folder()) and (setting := (schema.metadata or {}).get(SETTING_KEY)):
            name = f"The answer to '{setting.decode()}'"
        stored = [column for column in schema.names if not column.startswith("__index_level_")]
        self._partition = {key: value for key, value in partition_of(path, folder).items() if key not in stored}
        self._ranges = {key: ids for key, ids in _ranges_in(schema).items() if key not in stored}
        self._names = [*stored, *self._ranges, *self._partition]
        super().__init__(name, self._names, form)

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        names = [self._names[self.header.index(column)] for column in columns]
        stored = [name for name in names if name not in self._partition and name not in self._ranges]
        n_read = 0
        with refusing_damage(self._path), pa.parquet.ParquetFile(self._path) as file:
            for block in file.iter_batches(batch_size=500_000, columns=stored):
                positions = n_read + np.arange(len(block))
                arrays = [self._cells(name, block, positions) for name in names]
                yield Batch(dict(zip(columns, arrays, strict=True)), positions + 1)
                n_read += len(block)

    def _cells(self, name: str, block: pa.RecordBatch, positions: np.ndarray) -> pa.Array:
        if name in self._partition:
            return pa.repeat(pa.scalar(self._partition[name], pa.string()), len(block))
        if name in self._ranges:
            return pa.array(self._ranges[name].start + self._ranges[name].step * positions)
        return plain(_as_intervals(block.column(name)) if name in self._intervals else block.column(name))


def _as_intervals(cells: pa.Array) -> pa.Array:
    """Arrow gives Parquet's own INTERVAL, which DuckDB writes, as the bytes of its months, days and milliseconds."""
    parts = (None if cell is None else struct.unpack("<3i", cell) for cell in cells.to_pylist())
    intervals = [None if part is None else (part[0], part[1], part[2] * 10**6) for part in parts]
    return pa.array(intervals, pa.month_day_nano_interval())


def _ranges_in(schema: pa.Schema) -> dict[str, range]:
    """pandas stores a named index of evenly spaced ids as its start and step, and not as a column."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    named = [index for index in indexes if isinstance(index, dict) and index["name"] is not None]
    return {str(index["name"]): range(index["start"], index["stop"], index["step"]) for index in named}
