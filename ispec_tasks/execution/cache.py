"""Finished stages, kept so that a run that was cut short can go on. They hold patient data.

Prefect can persist results too, but it does not write them atomically, and its keys see neither the data's
contents nor the code that a task calls.
"""

from __future__ import annotations

import contextlib
import math
import pickle
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from ispec_tasks.common import cache_folder, log, private_cache_folder, replacing_file, scratch_folder

__all__ = ["Cache", "cache_folder", "cached", "cached_in_memory", "clear_cache", "drop_unused"]

Result = TypeVar("Result")

_KEPT_SECONDS = 7 * 24 * 3600  # a week outlasts a long weekend's outage, and patient data should not linger
_KEPT_IN_MEMORY = 24  # steps, which is about three runs
_REUSED = "  reused from an earlier run"
_SUFFIX = ".ispec-stage"  # the folder may hold the user's files too
# What release 0.2 left behind.
_OLD_STAGE = re.compile(r"[0-9a-f]{32}\.pickle")
_OLD_SNAPSHOT = re.compile(r"(query|(join|events)\.\d+)-[0-9a-f]{16}\.parquet")
_OLD_PARTS = ".reading-????????"


class Cache:
    """This one keeps nothing."""

    def __contains__(self, key: str) -> bool:
        return False

    def __call__(self, key: str, compute: Callable[[], Result]) -> Result:
        return compute()


class _InMemory(Cache):
    """For Python, which writes nothing unless asked."""

    def __init__(self) -> None:
        self.results: dict[str, Any] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.results

    def __call__(self, key: str, compute: Callable[[], Result]) -> Result:
        if key in self:
            log.info(_REUSED)
        result: Result = self.results.pop(key) if key in self else compute()
        self.results[key] = result
        for oldest in list(self.results)[:-_KEPT_IN_MEMORY]:
            del self.results[oldest]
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


cached, cached_in_memory = _OnDisk(), _InMemory()


def drop_unused(snapshots: str | None = None) -> None:
    """Entries that no run has used for a week, and what killed runs left. `snapshots` is the study's folder of them."""
    parts = Path(snapshots).glob(_OLD_PARTS) if snapshots else ()
    _remove([*_entries(), *parts], unused_since=time.time() - _KEPT_SECONDS)


def clear_cache() -> int:
    """Remove all that ispec keeps there, but for the snapshots of a run in progress. Returns the bytes freed."""
    before = _size()
    _remove(_entries(), unused_since=math.inf)
    with contextlib.suppress(OSError):  # if something else is in it
        cache_folder().rmdir()
    return max(before - _size(), 0)


def _entries() -> Iterator[Path]:
    folder = cache_folder()
    yield from folder.glob(f"*{_SUFFIX}")
    yield from filter(_is_an_old_stage, folder.glob("*.pickle"))
    yield from (path for path in folder.glob("snapshots/*") if _OLD_SNAPSHOT.fullmatch(path.name))
    yield from folder.glob(f"snapshots/{_OLD_PARTS}")


def _is_an_old_stage(path: Path) -> bool:
    """Other programs name pickles by a hash too, but theirs name no class of ours."""
    with contextlib.suppress(OSError), path.open("rb") as stream:
        return bool(_OLD_STAGE.fullmatch(path.name)) and b"ispec_tasks." in stream.read(2**16)
    return False


def _remove(paths: Iterable[Path], *, unused_since: float) -> None:
    for path in list(paths):
        with contextlib.suppress(OSError):  # another run may be first
            if path.stat().st_mtime >= unused_since:
                continue
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
            if path.parent == cache_folder() / "snapshots":
                path.parent.rmdir()
    if cache_folder().is_dir():
        with contextlib.suppress(OSError), scratch_folder(cache_folder()):
            pass  # making one removes those of killed runs


def _size() -> int:
    return sum(path.stat().st_size for path in cache_folder().rglob("*") if path.is_file())
