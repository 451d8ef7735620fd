"""Run a Python module until our standard input closes, then end it with all its children.

The pipe closes however the parent dies, so not even `kill -9` leaves a server behind. The module watches a second
pipe in the same way, in case it is this process that is killed.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading

# Importing Prefect or MLflow makes millions of objects. Collecting garbage less often, and not at
# exit, saves seconds.
RARE_COLLECTION = 100_000
_RUN_MODULE = f"""
import atexit, gc, os, runpy, signal, sys, threading
gc.set_threshold({RARE_COLLECTION})
atexit.register(gc.freeze)
def end_with_supervisor(pipe):
    os.read(pipe, 1)
    os.killpg(0, signal.SIGKILL)
threading.Thread(target=end_with_supervisor, args=(int(sys.argv.pop(1)),), daemon=True).start()
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""
_GRACE_SECONDS = 8  # for a server to close its database, or a run to say that it was stopped


def main(module: list[str]) -> None:
    watched, _held_open = os.pipe()
    command = [sys.executable, "-P", "-c", _RUN_MODULE, str(watched), *module]
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, pass_fds=[watched])

    def signal_all(number: int) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, number)

    def stop_when_orphaned() -> None:
        while os.read(0, 1):
            pass
        signal_all(signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE_SECONDS)
        signal_all(signal.SIGKILL)

    threading.Thread(target=stop_when_orphaned, daemon=True).start()
    code = child.wait()
    signal_all(signal.SIGKILL)
    sys.exit(code)


if __name__ == "__main__":
    main(sys.argv[1:])
