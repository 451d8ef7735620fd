"""Progress messages. They go to the `ispec` logger, which the command line shows."""

from __future__ import annotations

import logging
import time

log = logging.getLogger("ispec")


class Heartbeat:
    """Reports on a long loop every few seconds, and says nothing about a quick one."""

    def __init__(self, seconds: float = 5.0) -> None:
        self._seconds = seconds
        self._last = time.monotonic()

    def __call__(self, message: str) -> None:
        now = time.monotonic()
        if now - self._last >= self._seconds:
            self._last = now
            log.info("  %s", message)


def show_progress() -> None:
    """Print the messages on standard error. Prefect takes over the logger's parents, so they are cut off."""
    if not any(handler.name == "terminal" for handler in log.handlers):
        handler = logging.StreamHandler()
        handler.name = "terminal"
        log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
