"""Finished stages, kept so that a run that was cut short can go on. They hold patient data.

Prefect and joblib can persist results too, but their keys see neither the data's contents nor the code that a stage
calls, and their files are neither private nor told apart from the user's.
"""

import contextlib
import math
import pickle
import re
import shutil
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from ispec_tasks.common import cache_folder, clear_leftovers, log, private_cache_folder, replacing_file

Result = TypeVar("Result")

_KEPT_SECONDS = 7 * 24 * 3600  # a week outlasts a long weekend's outage, and patient data should not linger
_REUSED = "  reused from an earlier run"
_SUFFIX = ".ispec-stage"  # the folder may hold the user's files too
# What release 0.2 left behind.
_OLD_STAGE = re.compile(r"[0-9a-f]{32}\.pickle")
_OLD_SNAPSHOT = re.compile(r"(query|(join|events)\.\d+)-[0-9a-f]{16}\.parquet")
_OLD_PARTS = ".reading-????????"


class Cache:
    """Keeps the latest `size` results in memory, for Python writes nothing unless asked."""

    def __init__(self, size: int = 0) -> None:
        self._size = size
        self.results: dict[str, Any] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.results

    def __call__(self, key: str, compute: Callable[[], Result]) -> Result:
        if key in self:
            log.info(_REUSED)
        result: Result = self.results.pop(key) if key in self else compute()
        self.results[key] = result
        if len(self.results) > self._size:
            del self.results[next(iter(self.results))]
        return result


class _OnDisk(Cache):
    """The folder is the owner's alone, which is also what makes its pickles safe to load."""

    def __contains__(self, key: str) -> bool:
        return (cache_folder() / f"{key}{_SUFFIX}").exists()

    def __call__(self, key: str, compute: Callable[[], Result]) -> Result:
        path = private_cache_folder() / f"{key}{_SUFFIX}"
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), path.open("rb") as stream:
            result: Result = pickle.load(stream)
            path.touch()
            log.info(_REUSED)
            return result
        result = compute()
        # The cache is a convenience, so a full disk here must not fail the run.
        with contextlib.suppress(OSError), replacing_file(path, private=True) as fresh, fresh.open("wb") as output:
            pickle.dump(result, output, pickle.HIGHEST_PROTOCOL)
        return result


cached = _OnDisk()
cached_in_memory = Cache(size=24)  # about three runs


def drop_unused(snapshots: str | None = None) -> None:
    """Entries that no run has used for a week, and what killed runs left. `snapshots` is the study's folder of them."""
    _remove_entries(time.time() - _KEPT_SECONDS, Path(snapshots).glob(_OLD_PARTS) if snapshots else ())


def clear_cache() -> int:
    """Remove all that ispec keeps there, but for the snapshots of a run in progress. Returns the bytes freed."""
    before = _size()
    _remove_entries(math.inf)
    with contextlib.suppress(OSError):  # if something else is in it
        cache_folder().rmdir()
    return max(before - _size(), 0)


def _remove_entries(unused_since: float, others: Iterable[Path] = ()) -> None:
    folder = cache_folder()
    stages = [*folder.glob(f"*{_SUFFIX}"), *filter(_is_an_old_stage, folder.glob("*.pickle"))]
    snapshots = [path for path in folder.glob("snapshots/*") if _OLD_SNAPSHOT.fullmatch(path.name)]
    for path in [*stages, *snapshots, *folder.glob(f"snapshots/{_OLD_PARTS}"), *others]:
        with contextlib.suppress(OSError):  # another run may be first
            if path.stat().st_mtime < unused_since:
                remove = shutil.rmtree if path.is_dir() else Path.unlink
                remove(path)
                if path.parent == folder / "snapshots":
                    path.parent.rmdir()
    clear_leftovers(folder)


def _is_an_old_stage(path: Path) -> bool:
    """Other programs name pickles by a hash too, but theirs name no class of ours."""
    with contextlib.suppress(OSError), path.open("rb") as stream:
        return bool(_OLD_STAGE.fullmatch(path.name)) and b"ispec_tasks." in stream.read(2**16)
    return False


def _size() -> int:
    return sum(path.stat().st_size for path in cache_folder().rglob("*") if path.is_file())
