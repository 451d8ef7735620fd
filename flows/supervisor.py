"""Run a command until our standard input closes, then end it with all its children.

The pipe closes however the parent dies, so not even `kill -9` leaves a server behind.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading

_GRACE_SECONDS = 8


def main(command: list[str]) -> None:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)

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
