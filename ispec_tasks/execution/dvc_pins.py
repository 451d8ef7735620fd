"""Whether the data on disk are those that a DVC repository pins."""

from collections.abc import Sequence
from pathlib import Path

import yaml


def repository_of(folder: Path) -> Path | None:
    return next((place for place in (folder, *folder.parents) if (place / ".dvc").is_dir()), None)


def pinned_hash(files: Sequence[Path]) -> str | None:
    """The hash in the one .dvc file that tracks all the data, if the data on disk are still what it describes."""
    for tracked in (files[0], *files[0].parents[:-1]):
        pointer = tracked.with_name(f"{tracked.name}.dvc")
        if pointer.is_file() and all(file.is_relative_to(tracked) for file in files):
            try:
                recorded = str(yaml.safe_load(pointer.read_bytes())["outs"][0]["md5"])
            except (yaml.YAMLError, LookupError, TypeError):
                return None
            return recorded if recorded == _md5_as_dvc_does(tracked.absolute()) else None
    return None


def _md5_as_dvc_does(path: Path) -> str | None:
    from dvc.ignore import DvcIgnoreFilter
    from dvc_data.hashfile.build import build
    from dvc_data.hashfile.db import HashFileDB
    from dvc_objects.fs import LocalFileSystem, MemoryFileSystem

    disk, root = LocalFileSystem(), repository_of(path.parent)
    ignore = None if root is None else DvcIgnoreFilter(disk, str(root))
    _, _, hashed = build(
        HashFileDB(MemoryFileSystem(), "memory://"), str(path), disk, "md5", dry_run=True, ignore=ignore
    )
    return str(hashed.hash_info.value)
