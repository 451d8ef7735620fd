"""Find a study's files, and open each by its format."""

from collections.abc import Collection, Sequence
from pathlib import Path

from ispec_tasks.common import require_exists
from ispec_tasks.data.reading.archives import refusing_damage
from ispec_tasks.data.reading.parquet_files import is_parquet, open_data_set, open_parquet, parquet_files_in
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Source
from ispec_tasks.data.reading.statistics_files import open_statistics_file, statistics_format
from ispec_tasks.data.reading.text_files import open_text
from ispec_tasks.data.reading.workbooks import open_workbook
from ispec_tasks.study import FileForm

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def find_files(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """Each pattern is a file, a wildcard, or a folder of Parquet files (as in MEDS)."""
    found = []
    for pattern in patterns:
        path = folder / Path(pattern).expanduser()
        if path.is_dir():
            matches = parquet_files_in(path)
        else:
            root = Path(path.anchor)
            matches = [path] if path.exists() else sorted(root.glob(str(path.relative_to(root))))
        if not matches:
            require_exists(path, remedy="Check the name, and 'data.folder' (--data on the command line).")
        found += matches
    return list(dict.fromkeys(found))


def open_source(path: Path, folder: Path, form: FileForm, expected: Collection[str], problems: Problems) -> Source:
    """Messages name the file from the `folder`. `expected` column names help to tell the header from a title."""
    name = str(path.relative_to(folder) if path.is_relative_to(folder) else path)
    if path.is_dir():
        return open_data_set(path, name, form)
    if is_parquet(path):
        return open_parquet(path, folder, name, form)
    with refusing_damage(path), path.open("rb") as stream:
        start = stream.read(32)
    if path.suffix.lower() in _WORKBOOKS and start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return open_workbook(path, name, form, expected, problems)
    if kind := statistics_format(path, start):
        return open_statistics_file(path, name, kind, form)
    return open_text(path, name, form, expected, problems)
