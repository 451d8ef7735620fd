"""MLflow in a process that is the user's, whose store and active run must be respected and left as they were."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import mlflow

from ispec_tasks.common.home import NO_TELEMETRY, keeping_variables
from ispec_tasks.tracking.runs import TrackedRun


@contextlib.contextmanager
def users_mlflow() -> Iterator[TrackedRun | None]:
    """Yields the active run, if there is one. Without one, and with no store named, the embedded store is used."""
    active = mlflow.active_run()
    was_named = mlflow.tracking.is_tracking_uri_set()  # type: ignore[no-untyped-call]
    uri = mlflow.get_tracking_uri()
    with keeping_variables("MLFLOW_TRACKING_URI", *NO_TELEMETRY):
        os.environ.update(NO_TELEMETRY)
        if active or was_named:
            os.environ["MLFLOW_TRACKING_URI"] = uri
        try:
            yield TrackedRun(active.info.experiment_id, active.info.run_id, is_the_users=True) if active else None
        finally:
            mlflow.set_tracking_uri(uri if was_named else None)  # type: ignore[arg-type]
