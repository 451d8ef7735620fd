"""Open a file as a source, whether it is text, Parquet, a spreadsheet or a statistics package's."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ispec_tasks.common.errors import InputError
from ispec_tasks.sources.archives import expansion_limit, refusing_damage, require_within_expansion
from ispec_tasks.sources.arrays import plain
from ispec_tasks.sources.problems import Problems
from ispec_tasks.sources.source import Batch, Source
from ispec_tasks.sources.spreadsheets import read_spreadsheet
from ispec_tasks.sources.statistics_files import open_statistics_file
from ispec_tasks.sources.text_files import TextSource
from ispec_tasks.study.loading import require_exists
from ispec_tasks.study.schema import FileForm

_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def find_files(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """Each pattern is a file, a wildcard, or a folder of Parquet files (as in MEDS)."""
    found = []
    for pattern in patterns:
        path = folder / Path(pattern).expanduser()
        if path.is_dir():
            matches = sorted((path / "data" if (path / "data").is_dir() else path).rglob("*.parquet"))
        else:
            matches = [path] if path.exists() else sorted(Path(path.anchor).glob(str(path.relative_to(path.anchor))))
        if not matches:
            require_exists(path, remedy="Check the name, and 'data.folder' (--data on the command line).")
            raise InputError(
                f"'{path}' is a folder with no Parquet file in it. Name a file, or a pattern such as *.csv."
            )
        found += matches
    return list(dict.fromkeys(found))


def open_source(path: Path, folder: Path, form: FileForm, expected: Collection[str], problems: Problems) -> Source:
    """`expected` column names help to tell the header from a title."""
    name = str(path.relative_to(folder) if path.is_relative_to(folder) else path)
    with refusing_damage(path), path.open("rb") as stream:
        start = stream.read(32)
    magic = start[:4]
    if magic == b"PAR1":
        return _ParquetSource(path, name, form)
    if path.suffix.lower() in _SPREADSHEETS and magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return read_spreadsheet(path, name, form, expected, problems)
    return open_statistics_file(path, name, start, form) or TextSource(path, name, form, expected, problems)


class _ParquetSource(Source):
    def __init__(self, path: Path, name: str, form: FileForm) -> None:
        self._path = path
        try:
            with pa.parquet.ParquetFile(path) as file:
                self._stored_names = [
                    column for column in file.schema_arrow.names if not column.startswith("__index_level_")
                ]
                groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        except (pa.ArrowException, OSError):
            raise InputError(f"{name} is not a whole Parquet file. Copy or export it again.") from None
        # A run of equal values takes no room even before compression, so rows count too.
        size = sum(max(group.total_byte_size, 8 * group.num_rows) for group in groups)
        require_within_expansion(path, size, expansion_limit(path))
        super().__init__(name, self._stored_names, form)

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        stored = [self._stored_names[self.header.index(column)] for column in columns]
        first_row = 1
        with refusing_damage(self._path), pa.parquet.ParquetFile(self._path) as file:
            for block in file.iter_batches(batch_size=500_000, columns=stored):
                arrays = {column: plain(block.column(name)) for column, name in zip(columns, stored, strict=True)}
                yield Batch(arrays, first_row + np.arange(len(block)))
                first_row += len(block)
