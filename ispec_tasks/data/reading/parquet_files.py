"""Parquet files, alone or as the folder of a data set, whose subfolders may be named `hospital=North`."""

import struct
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ispec_tasks.common import InputError, cache_folder
from ispec_tasks.data.reading.archives import refusing_damage, require_within_expansion
from ispec_tasks.data.reading.snapshots import SETTING_KEY
from ispec_tasks.data.reading.source import ROWS_AT_ONCE, Blocks, Source
from ispec_tasks.data.reading.typed_values import plain
from ispec_tasks.stats import Integers
from ispec_tasks.study import FileForm

_MISSING_PARTITIONS = ("", "__HIVE_DEFAULT_PARTITION__")


def is_parquet(path: Path) -> bool:
    with refusing_damage(path), path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def parquet_files_in(folder: Path) -> list[Path]:
    """As Arrow and Spark find them: Hive's have no suffix, and what starts with `_` or `.` is no data."""
    root = folder / "data" if (folder / "data").is_dir() else folder  # as in MEDS
    found = []
    for path in sorted(root.rglob("*")):
        names = path.relative_to(root).parts
        is_hidden = any(name.startswith(("_", ".")) and "=" not in name for name in names)
        if path.is_file() and not is_hidden and (path.suffix == ".parquet" or is_parquet(path)):
            found.append(path)
    if not found:
        raise InputError(f"'{folder}' is a folder with no Parquet file in it. Name a file, or a pattern such as *.csv.")
    return found


def partition_of(path: Path, folder: Path) -> dict[str, str | None]:
    """The columns that the folders above a file give it, up to the study's `folder`."""
    above = [parent.name for parent in path.parents if not folder.is_relative_to(parent)]
    pairs = [name.split("=", 1) for name in takewhile(lambda name: "=" in name, above)]
    return {unquote(key): None if value in _MISSING_PARTITIONS else unquote(value) for key, value in pairs[::-1]}


def open_parquet(path: Path, folder: Path, name: str, form: FileForm) -> Source:
    """One file, with the columns that pandas would give it."""
    try:
        with pa.parquet.ParquetFile(path) as file:
            schema = file.schema_arrow
            intervals = {column.path for column in file.schema if column.converted_type == "INTERVAL"}
            groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    except (pa.ArrowException, OSError):
        raise InputError(f"{name} is not a whole Parquet file. Copy or export it again.") from None
    # A run of equal values takes no room even before compression, so rows count too.
    require_within_expansion(path, sum(max(group.total_byte_size, 8 * group.num_rows) for group in groups))
    if path.is_relative_to(cache_folder()) and (setting := (schema.metadata or {}).get(SETTING_KEY)):
        name = f"The answer to '{setting.decode()}'"
    stored = [column for column in schema.names if not column.startswith("__index_level_")]
    # pandas stores a named index of evenly spaced ids as its start and step, and not as a column.
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    unstored = [index for index in indexes if isinstance(index, dict)]
    ranges = {str(index["name"]): index for index in unstored if index["name"] is not None}
    partition = partition_of(path, folder)
    header = [*stored, *(column for column in (*ranges, *partition) if column not in stored)]

    def cells_of(column: str, block: pa.RecordBatch, positions: Integers) -> pa.Array:
        if column in stored:
            return plain(_as_intervals(block[column]) if column in intervals else block[column])
        if column in ranges:
            return pa.array(ranges[column]["start"] + ranges[column]["step"] * positions)
        return pa.repeat(pa.scalar(partition[column], pa.string()), len(block))

    def read(chosen: list[int]) -> Blocks:
        columns, n_read = [header[i] for i in chosen], 0
        with refusing_damage(path), pa.parquet.ParquetFile(path) as file:
            wanted = [column for column in columns if column in stored]
            for block in file.iter_batches(ROWS_AT_ONCE, columns=wanted):
                positions = n_read + np.arange(len(block))
                yield [cells_of(column, block, positions) for column in columns], positions + 1
                n_read += len(block)

    return Source(name, header, form, read)


def open_data_set(folder: Path, name: str, form: FileForm) -> Source:
    """A folder of Parquet files as one table, with its rows in the order in which pandas reads them."""
    parts = []
    for file in parquet_files_in(folder):
        source = open_parquet(file, folder, f"{name}/{file.relative_to(folder)}", form)
        parts += [pa.table(batch.arrays) for batch in source.batches(source.columns)]
    try:
        return Source.of(name, pa.concat_tables(parts, promote_options="permissive"), form)
    except pa.ArrowException:
        raise InputError(f"The files in {name} are empty, or give a column different types. Export it again.") from None


def _as_intervals(cells: pa.Array) -> pa.Array:
    """Arrow gives Parquet's own INTERVAL, which DuckDB writes, as the bytes of its months, days and milliseconds."""
    parts = (None if cell is None else struct.unpack("<3i", cell) for cell in cells.to_pylist())
    intervals = [None if part is None else (part[0], part[1], part[2] * 10**6) for part in parts]
    return pa.array(intervals, pa.month_day_nano_interval())
