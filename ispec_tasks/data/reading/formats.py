"""Open a file as a source, whether it is text, Parquet, a spreadsheet or a statistics package's."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path

import pyarrow as pa

from ispec_tasks.common import InputError
from ispec_tasks.data.reading.archives import refusing_damage
from ispec_tasks.data.reading.parquet_files import ParquetSource, parquet_files_in
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import MemorySource, Source
from ispec_tasks.data.reading.spreadsheets import read_spreadsheet
from ispec_tasks.data.reading.statistics_files import open_statistics_file
from ispec_tasks.data.reading.text_files import TextSource
from ispec_tasks.study import FileForm, require_exists

_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def find_files(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """Each pattern is a file, a wildcard, or a folder of Parquet files (as in MEDS)."""
    found = []
    for pattern in patterns:
        path = folder / Path(pattern).expanduser()
        if path.is_dir():
            matches = parquet_files_in(path)
        else:
            matches = [path] if path.exists() else sorted(Path(path.anchor).glob(str(path.relative_to(path.anchor))))
        if not matches:
            require_exists(path, remedy="Check the name, and 'data.folder' (--data on the command line).")
        found += matches
    return list(dict.fromkeys(found))


def open_source(path: Path, folder: Path, form: FileForm, expected: Collection[str], problems: Problems) -> Source:
    """`expected` column names help to tell the header from a title."""
    name = str(path.relative_to(folder) if path.is_relative_to(folder) else path)
    if path.is_dir():
        return _open_data_set(path, name, form)
    with refusing_damage(path), path.open("rb") as stream:
        start = stream.read(32)
    magic = start[:4]
    if magic == b"PAR1":
        return ParquetSource(path, folder, name, form)
    if path.suffix.lower() in _SPREADSHEETS and magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return read_spreadsheet(path, name, form, expected, problems)
    return open_statistics_file(path, name, start, form) or TextSource(path, name, form, expected, problems)


def _open_data_set(path: Path, name: str, form: FileForm) -> Source:
    """A folder of Parquet files as one table, with its rows in the order in which pandas reads them."""
    parts = []
    for file in parquet_files_in(path):
        source = ParquetSource(file, path, f"{name}/{file.relative_to(path)}", form)
        parts += [pa.table(batch.arrays) for batch in source.batches(source.columns)]
    try:
        return MemorySource(name, pa.concat_tables(parts, promote_options="permissive"), form)
    except pa.ArrowException:
        raise InputError(f"The files in {name} are empty, or give a column different types. Export it again.") from None
