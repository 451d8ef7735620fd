"""Run a Python module until our standard input closes, then end it with all its children.

The pipe closes however the parent dies, so not even `kill -9` leaves a server behind.
"""

import atexit
import gc
import os
import runpy
import signal
import sys
import threading
import time

# Importing Prefect or MLflow makes millions of objects. Collecting garbage less often, and not
# at exit, saves seconds.
RARE_COLLECTION = 100_000
GRACE_SECONDS = 8  # for a server to close its database, or a run to say that it was stopped


def _end_when_orphaned() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    gc.set_threshold(RARE_COLLECTION)
    atexit.register(gc.freeze)
    threading.Thread(target=_end_when_orphaned, daemon=True).start()
    runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
