"""MLflow: runs, the logged model and the registry. No other folder imports it."""

import signal
import sys

from ispec_tasks.common import quiet_libraries

with quiet_libraries():  # it decides on its telemetry as it is imported
    import mlflow

if sys.platform != "win32":
    # MLflow imports Polars if it is installed, after which Ctrl-C would no longer end a wait for a process or a lock.
    signal.siginterrupt(signal.SIGINT, True)
