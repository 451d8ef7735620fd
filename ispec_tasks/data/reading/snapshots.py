"""The Parquet files that hold a database's answers. Each run reads its own, which last only as long as it does."""

import contextlib
import filecmp
import shutil
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from ispec_tasks.common import (
    InputError,
    cache_folder,
    is_recorded,
    private_cache_folder,
    replacing_file,
    scratch_folder,
)
from ispec_tasks.study import Data

# The mark is inside the file, since DVC restores a folder without ispec's record of what it wrote there.
SETTING_KEY = b"ispec.snapshot"


class _SnapshotPath(str):
    """It keeps its file in being, so no caller has to remember to remove it."""

    owner: object

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def write_snapshots(answers: Mapping[str, Iterator[pa.Table]], copies: str | None, owner: object) -> dict[str, str]:
    """The path of each setting's answer. `copies` is a folder that keeps them.

    The private files go with the last reference to their `owner`, or at exit. After a kill, the next run removes them.
    """
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(scratch_folder(private_cache_folder()))
        paths: dict[str, str] = {}
        for setting, chunks in answers.items():
            paths[setting] = path = _SnapshotPath(folder / f"{setting.removeprefix('data.')}.parquet")
            path.owner = owner
            _write(chunks, Path(path), setting)
        if copies:
            _keep_copies(list(map(Path, paths.values())), Path(copies))
        weakref.finalize(owner, stack.pop_all().close)
    return paths


def kept_copy(file: Path, data: Data) -> Path:
    """Where a snapshot's copy lies, if the study keeps one. Any other file is itself."""
    if data.snapshots and file.is_relative_to(cache_folder()):
        return Path(data.snapshots, file.name)
    return file


def _write(chunks: Iterator[pa.Table], path: Path, setting: str) -> None:
    """A column's type is known only at the end, since it may be empty or whole numbers for a million rows."""
    parts, schemas = list[Path](), list[pa.Schema]()
    for chunk in chunks:
        parts.append(path.with_name(f"part-{len(parts)}"))
        pa.parquet.write_table(chunk, parts[-1])
        schemas.append(chunk.schema)
    if not parts:
        raise InputError(f"'{setting}' gave no rows. Check the query, and whether the database has been loaded.")
    schema = pa.schema(map(_common_field, zip(*schemas, strict=True)), metadata={SETTING_KEY: setting})
    with pa.parquet.ParquetWriter(path, schema) as writer:
        for part in parts:
            writer.write_table(pa.parquet.read_table(part).cast(schema, safe=False))
            part.unlink()


def _common_field(fields: Sequence[pa.Field]) -> pa.Field:
    kinds = {field.type for field in fields} - {pa.null()}
    if kinds == {pa.int64(), pa.float64()}:
        return pa.field(fields[0].name, pa.float64())
    return pa.field(fields[0].name, kinds.pop() if len(kinds) == 1 else pa.string())


def _keep_copies(snapshots: Sequence[Path], folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"'{folder}' is a file. Name a folder as 'data.snapshots'.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for snapshot in snapshots:
        copy = folder / snapshot.name
        if copy.exists() and not _is_an_older_snapshot(copy, snapshot):
            raise InputError(
                f"'{copy}' was not written by ispec, and would be replaced. Move it away, or name another folder as "
                "'data.snapshots'."
            )
    for snapshot in snapshots:
        copy = folder / snapshot.name
        if copy.is_file() and filecmp.cmp(snapshot, copy, shallow=False):
            continue
        if copy.is_symlink():  # into DVC's cache, which must keep the older version
            copy.unlink()
        with replacing_file(copy, private=True) as fresh:
            shutil.copyfile(snapshot, fresh)


def _is_an_older_snapshot(file: Path, snapshot: Path) -> bool:
    try:
        schema = pa.parquet.read_schema(file)
    except (pa.ArrowException, OSError):
        return False
    if schema.metadata:
        return SETTING_KEY in schema.metadata
    return is_recorded(file) or schema.names == pa.parquet.read_schema(snapshot).names  # release 0.2 left no mark
