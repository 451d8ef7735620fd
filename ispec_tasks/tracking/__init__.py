"""MLflow: runs, logged models and the registry. No other folder imports it.

A served model imports this folder, so it needs nothing of training or of reports.
"""

import signal
import sys

from ispec_tasks.common import quiet_libraries

with quiet_libraries():  # it decides on its telemetry as it is imported
    import mlflow

from ispec_tasks.tracking.addresses import artifact_root, is_embedded, registry_uri, store_uri
from ispec_tasks.tracking.mirror import mark_folder
from ispec_tasks.tracking.pruning import prune
from ispec_tasks.tracking.pyfunc.logged_model import fetch_model, log_model
from ispec_tasks.tracking.registry import Registry, Version, open_registry
from ispec_tasks.tracking.runs import Run, as_markdown, log_to_run, start_run, users_mlflow
from ispec_tasks.tracking.store import connect

if sys.platform != "win32":
    # MLflow imports Polars if it is installed, after which Ctrl-C would no longer end a wait for a process or a lock.
    signal.siginterrupt(signal.SIGINT, True)
