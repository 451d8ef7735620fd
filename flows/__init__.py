"""Prefect flows and the command line. They wire the tasks together, and hold no science."""

import contextlib
import os
from pathlib import Path

from ispec_tasks.common import home, keep_libraries_quiet, private_home, show_progress

keep_libraries_quiet()
os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "CRITICAL")  # its errors reach the user as our own, without a traceback
# Worker processes fill the cores, and idle BLAS threads would spin beside them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
with contextlib.suppress(OSError):  # Prefect creates its own folder, but not that folder's parent
    private_home()
# Prefect's folder moves under ours, but the user's profiles still count.
if "PREFECT_HOME" not in os.environ and (_profiles := Path("~/.prefect/profiles.toml").expanduser()).is_file():
    os.environ.setdefault("PREFECT_PROFILES_PATH", str(_profiles))
os.environ.setdefault("PREFECT_HOME", str(home() / "prefect"))
os.environ.setdefault("PREFECT_LOGGING_EXTRA_LOGGERS", "ispec")
os.environ.setdefault("PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW", "ignore")
# Prefect's own temporary server, used when a flow is called from Python, can be slow to start.
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "300")

if os.environ.get("ISPEC_SHOW_PROGRESS"):
    show_progress()
