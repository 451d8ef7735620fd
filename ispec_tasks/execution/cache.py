"""Finished stages, kept so that a run that was cut short can go on. They hold patient data.

Prefect can persist results too, but it does not write them atomically, and its keys see neither the data's
contents nor the code that a task calls.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

from ispec_tasks.common.files import private_folder, replacing_file
from ispec_tasks.common.home import home
from ispec_tasks.common.progress import log

__all__ = ["Cache", "cache_folder", "cached", "cached_in_memory", "clear_cache", "not_cached"]

Result = TypeVar("Result")

_KEPT_SECONDS = 7 * 24 * 3600  # a week outlasts a long weekend's outage, and patient data should not linger
_KEPT_IN_MEMORY = 24  # steps, which is about three runs
_REUSED = "  reused from an earlier run"
_in_memory: dict[str, Any] = {}


class Cache(Protocol):
    def __call__(self, key: str, compute: Callable[[], Result]) -> Result: ...


def not_cached(key: str, compute: Callable[[], Result]) -> Result:
    return compute()


def cached_in_memory(key: str, compute: Callable[[], Result]) -> Result:
    """For Python, which writes nothing unless asked."""
    if key in _in_memory:
        log.info(_REUSED)
    result: Result = _in_memory.pop(key) if key in _in_memory else compute()
    _in_memory[key] = result
    for oldest in list(_in_memory)[:-_KEPT_IN_MEMORY]:
        del _in_memory[oldest]
    return result


def cache_folder() -> Path:
    return home() / "cache"


def cached(key: str, compute: Callable[[], Result]) -> Result:
    """The folder is the owner's alone, which is also what makes its pickles safe to load."""
    path = private_folder(cache_folder()) / f"{key}.pickle"
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), path.open("rb") as stream:
        result: Result = pickle.load(stream)
        path.touch()
        log.info(_REUSED)
        return result
    result = compute()
    # The cache is a convenience, so a full disk here must not fail the run.
    with contextlib.suppress(OSError), replacing_file(path) as fresh:
        _drop_unused()
        with open(fresh, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as output:
            pickle.dump(result, output, pickle.HIGHEST_PROTOCOL)
    return result


def _drop_unused() -> None:
    for path in cache_folder().glob("*.pickle"):
        if time.time() - path.stat().st_mtime > _KEPT_SECONDS:
            path.unlink(missing_ok=True)


def clear_cache() -> int:
    """Returns the number of bytes freed."""
    size = sum(path.stat().st_size for path in cache_folder().rglob("*") if path.is_file())
    if cache_folder().exists():
        shutil.rmtree(cache_folder())
    return size
