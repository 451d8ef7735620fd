"""Progress messages. They go to the `ispec` logger, which the command line shows."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

log = logging.getLogger("ispec")

_LONG_WORK = 2.0  # seconds
_LONGEST_SILENCE = 8.0  # seconds; past ten, people wonder whether it has hung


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


@contextlib.contextmanager
def progress_if_long(is_wanted: bool = True) -> Iterator[None]:
    """For a caller in Python. Quick work says nothing, and the user's own logging is left as it was."""
    if not is_wanted or log.isEnabledFor(logging.INFO):
        yield
        return
    started, handler, (level, propagate) = time.monotonic(), logging.StreamHandler(), (log.level, log.propagate)
    handler.addFilter(lambda record: record.levelno > logging.INFO or time.monotonic() - started > _LONG_WORK)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with never_silent():
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def show_progress() -> None:
    """Print the messages on standard error. Prefect takes over the logger's parents, so they are cut off."""
    if not any(handler.name == "terminal" for handler in log.handlers):
        handler = logging.StreamHandler()
        handler.name = "terminal"
        log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False


@contextlib.contextmanager
def never_silent() -> Iterator[None]:
    """Say that the work goes on, whenever nothing else has been said for a while."""
    is_over, started = threading.Event(), time.monotonic()
    last_word = started

    def note(record: logging.LogRecord) -> bool:
        nonlocal last_word
        last_word = time.monotonic()
        return True

    def watch() -> None:
        while not is_over.wait(0.5):
            if time.monotonic() - last_word > _LONGEST_SILENCE:
                log.info("  still working (%.0f s)", time.monotonic() - started)

    log.addFilter(note)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
        log.removeFilter(note)
