"""MLflow in a process that is the user's, whose store and active run must be respected and left as they were."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import mlflow

from ispec_tasks.common import keeping_variables
from ispec_tasks.tracking.runs import TrackedRun


@contextlib.contextmanager
def users_mlflow() -> Iterator[TrackedRun | None]:
    """Yields the active run, if there is one. Without one, and with no store named, the embedded store is used."""
    active = mlflow.active_run()
    with keeping_variables("MLFLOW_TRACKING_URI"):
        if active or mlflow.tracking.is_tracking_uri_set():  # type: ignore[no-untyped-call]
            os.environ["MLFLOW_TRACKING_URI"] = mlflow.get_tracking_uri()
        yield TrackedRun(active.info.experiment_id, active.info.run_id) if active else None
