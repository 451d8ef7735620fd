"""MLflow in a process that is the user's, whose store and active run must be respected and left as they were."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import mlflow

from ispec_tasks.common.home import NO_TELEMETRY
from ispec_tasks.tracking.runs import TrackedRun

__all__ = ["users_mlflow"]

_VARIABLES = ("MLFLOW_TRACKING_URI", *NO_TELEMETRY)


@contextlib.contextmanager
def users_mlflow() -> Iterator[TrackedRun | None]:
    """Yields the active run, if there is one. Without one, and with no store named, the embedded store is used."""
    active = mlflow.active_run()
    was_named = mlflow.tracking.is_tracking_uri_set()  # type: ignore[no-untyped-call]
    uri, before = mlflow.get_tracking_uri(), {name: os.environ.get(name) for name in _VARIABLES}
    os.environ.update(NO_TELEMETRY)
    if active or was_named:
        os.environ["MLFLOW_TRACKING_URI"] = uri
    try:
        yield TrackedRun(active.info.experiment_id, active.info.run_id, is_the_users=True) if active else None
    finally:
        mlflow.set_tracking_uri(uri if was_named else None)  # type: ignore[arg-type]
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
