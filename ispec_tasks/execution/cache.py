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
from typing import Any, TypeVar

from ispec_tasks.common.files import private_folder, replacing_file
from ispec_tasks.common.home import home
from ispec_tasks.common.progress import log

Result = TypeVar("Result")

_KEPT_SECONDS = 7 * 24 * 3600  # a week outlasts a long weekend's outage, and patient data should not linger
_KEPT_IN_MEMORY = 24  # steps, which is about three runs
_REUSED = "  reused from an earlier run"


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
        return (cache_folder() / f"{key}.pickle").exists()

    def __call__(self, key: str, compute: Callable[[], Result]) -> Result:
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


cached, cached_in_memory = _OnDisk(), _InMemory()


def cache_folder() -> Path:
    return home() / "cache"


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
