"""MLflow's settings are global to the process, which may be the user's. So ours hold only while we call it."""

from __future__ import annotations

import contextlib
import logging
import os
import threading
from collections.abc import Iterator

import mlflow

from ispec_tasks.common import keeping_variables, quiet_libraries

_URI = "MLFLOW_TRACKING_URI"
_lock = threading.Lock()
_restoring = contextlib.ExitStack()
_n_blocks = 0


@contextlib.contextmanager
def default_store(uri: str) -> Iterator[None]:
    """Parts of MLflow ignore a client's address. Blocks may overlap in threads, so the last to end restores."""
    global _n_blocks
    try:
        with _lock:
            _n_blocks += 1
            if _n_blocks == 1:
                _restoring.callback(_set_default, _chosen_default())
                _restoring.enter_context(quiet_libraries())
                _restoring.enter_context(_without_logging())
            _set_default(uri)
        yield
    finally:
        with _lock:
            _n_blocks -= 1
            if not _n_blocks:
                _restoring.close()


def _chosen_default() -> str | None:
    """What `set_tracking_uri` was last given, as opposed to what the variable says."""
    with keeping_variables(_URI):
        os.environ.pop(_URI, None)
        is_set = mlflow.tracking.is_tracking_uri_set()  # type: ignore[no-untyped-call]
        return mlflow.get_tracking_uri() if is_set else None


def _set_default(uri: str | None) -> None:
    with keeping_variables(_URI):  # which it would set too
        mlflow.set_tracking_uri(uri)  # type: ignore[arg-type]


@contextlib.contextmanager
def _without_logging() -> Iterator[None]:
    """Its errors reach the user as our own, without a traceback or a password."""
    logger = logging.getLogger("mlflow")
    level = logger.level
    logger.setLevel(os.environ.get("MLFLOW_LOGGING_LEVEL", "CRITICAL").upper())
    try:
        yield
    finally:
        logger.setLevel(level)
